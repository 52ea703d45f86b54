package suite

import (
	"slices"
	"testing"
)

func TestParseModels(t *testing.T) {
	for arg, want := range map[string][]Model{
		"nets/a b.onnx": {{Path: "nets/a b.onnx"}},
		"[old] a.onnx":  {{Path: "[old] a.onnx"}},
		"[('f', 'a.onnx'), ('g', 'b, (c).onnx')]": {{"f", "a.onnx"}, {"g", "b, (c).onnx"}},
		` [ ("f","it's é\xa0"), ] `:               {{"f", "it's é\u00a0"}},
		`[('f', 'C:\\nets\new\'s')]`:              {{"f", `C:\nets\new's`}},
		"":                                        nil,
		"[]":                                      nil,
		"[('f')]":                                 nil,
		"[('f', 'a) ]":                            nil,
		"[('f', 'a') ('g', 'b')]":                 nil,
	} {
		if got, err := ParseModels(arg); !slices.Equal(got, want) || (err == nil) != (want != nil) {
			t.Errorf("%s: got %q, %v", arg, got, err)
		}
	}
}
