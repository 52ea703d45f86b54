package onnx_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/engine/onnx/internal/decode"
)

func gzipped(data []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(w.Write(data))
	w.Close()
	return packed.Bytes()
}

func expectError(t testing.TB, path, want string) {
	t.Helper()
	if _, err := onnx.Load(t.Context(), path); err == nil || !strings.HasPrefix(err.Error(), path+": ") || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want the path and %q", err, want)
	}
}

func TestGzip(t *testing.T) {
	data := encode("Neg x:1")
	path := filepath.Join(t.TempDir(), "réseau 'a'.onnx")
	write(t, path+".gz", append(gzipped(data[:9]), gzipped(data[9:])...))
	expect(t, loadPath(t, path), []float64{2}, -2)
	expect(t, loadPath(t, path+".gz"), []float64{2}, -2)
}

func TestMissingFile(t *testing.T) {
	if _, err := onnx.Load(t.Context(), filepath.Join(t.TempDir(), "absent.onnx")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
	expectError(t, t.TempDir(), "folder")
}

func TestOtherFilesAreNamed(t *testing.T) {
	for content, want := range map[string]string{
		"": "empty",
		"version https://git-lfs.github.com/spec/v1\noid sha256:0\n": "Git LFS pointer",
		"PK\x03\x04\x00\x00archive/data.pkl":                         "PyTorch",
		"\x80\x02\x8a\x0a":                                           "PyTorch",
		"\x89HDF\r\n\x1a\n":                                          "Keras",
		"PK\x03\x04\x00\x00metadata.json":                            "Keras",
		"PK\x03\x04\x00\x00net.onnx":                                 "zip archive",
		"\x1c\x00\x00\x00TFL3":                                       "TensorFlow Lite",
		"\x40\x00\x00\x00\x00\x00\x00\x00{\"w\"":                     "safetensors",
		"\n(declare-const X_0 Real)":                                 "swapped",
		"\ufeff; a property\r\n":                                     "swapped",
		"\xff\xfe(\x00v\x00n\x00n\x00l\x00i\x00b\x00-\x00":           "swapped",
		"\n<!DOCTYPE html>":                                          "web page",
		"<ir_version: 7, opset_import: [\"\" : 13]>":                 "ONNX as text",
		"# a net\n<\n   ir_version: 10,":                             "ONNX as text",
		"ir_version: 8\ngraph {":                                     "ONNX as text",
		"{\n  \"ir_version\": \"8\",":                                "ONNX as text",
		"net.onnx,prop.vnnlib,60\n":                                  "not an ONNX model",
		"\x00\x00\x00\x00":                                           "not an ONNX model",
	} {
		expectError(t, save(t, []byte(content)), want)
		expectError(t, save(t, gzipped([]byte(content))), want)
	}
}

func TestEveryTruncationIsRefused(t *testing.T) {
	data := encode("h = Gemm x:1x2 2x1[1.,2] [3.]; Relu h")
	for _, whole := range [][]byte{data, gzipped(data)} {
		for n := 2; n < len(whole); n++ {
			expectError(t, save(t, whole[:n]), "cut short")
		}
	}
}

func TestFileLimits(t *testing.T) {
	crowded := &model{graph: bytes.Repeat(message{}.bytes(1, nil), decode.MaxNodes+1)}
	expectError(t, save(t, crowded.encode()), "over the limit")
	expectError(t, save(t, new(model).initializer(header("w", decode.Float32, 1<<40, 1<<40)).nodes("Neg w").encode()), "over the limit")
}

func TestStoredForms(t *testing.T) {
	for name, test := range map[string]struct {
		tensor message
		want   []float64
	}{
		"unpacked float32": {header("w", decode.Float32, 2).float(4, 1.5).float(4, -2), []float64{1.5, -2}},
		"packed float32":   {header("w", decode.Float32, 2).text(4, "\x00\x00\xc0\x3f\x00\x00\x00\xc0"), []float64{1.5, -2}},
		"float64":          {header("w", decode.Float64, 1).text(10, "\x9a\x99\x99\x99\x99\x99\xb9\x3f"), []float64{0.1}},
		"raw float16":      {header("w", decode.Float16, 3).text(9, "\x00\xbe\x01\x00\xff\x7b"), []float64{-1.5, math.Ldexp(1, -24), 65504}},
		"listed float16":   {header("w", decode.Float16, 1).int(5, 0x3c00), []float64{1}},
		"bfloat16":         {header("w", decode.BFloat16, 1).text(9, "\xc0\xbf"), []float64{-1.5}},
		"raw bool":         {header("w", decode.Bool, 3).text(9, "\x01\x00\x01"), []float64{1, 0, 1}},
		"int8":             {header("w", decode.Int8, 2).text(9, "\xff\x7f"), []float64{-1, 127}},
		"uint8":            {header("w", decode.Uint8, 1).text(9, "\xff"), []float64{255}},
		"listed int32":     {header("w", decode.Int32, 2).int(5, -7).int(5, 7), []float64{-7, 7}},
		"empty":            {header("w", decode.Float32, 0), nil},
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, load(t, new(model).initializer(test.tensor).nodes("Cast w to=11").encode()), nil, test.want...)
		})
	}
}

func TestDeclaredInputs(t *testing.T) {
	m := new(model).input(declaration("a", decode.Float64, 0, 2)).input(declaration("w", decode.Float32, 1)).input(declaration("b", decode.Float16))
	net := load(t, m.initializer(floatTensor("w", []int{1}, []float64{5})).nodes("LeakyRelu a; Neg b; Greater a 0.").encode())
	want := []network.Tensor{{Name: "a", Shape: []int{1, 2}, Type: "float64"}, {Name: "b", Shape: []int{}, Type: "float16"}}
	if got := net.Inputs(); !reflect.DeepEqual(got, want) {
		t.Errorf("got inputs %v, want %v", got, want)
	}
	if got := net.Outputs(); got[0].Type != "float64" || got[1].Type != "float16" || got[2].Type != "integer" {
		t.Errorf("got outputs %v", got)
	}
	expectError(t, save(t, new(model).input(declaration("i", decode.String, 1)).nodes("Identity i").encode()), `input "i": element type string is not supported`)
}

func TestEmptySubgraph(t *testing.T) {
	m := new(model).nodes("Add x:1 r")
	branch := message{}.text(1, "then_branch").bytes(6, nil).int(20, 5)
	m.graph = m.graph.bytes(1, message{}.text(1, "x").text(2, "r").text(3, "choice").text(4, "If").bytes(5, branch))
	expectError(t, save(t, m.encode()), "the graph has no output")
}

func TestExternalData(t *testing.T) {
	outer := t.TempDir()
	folder := filepath.Join(outer, "model")
	if err := os.MkdirAll(filepath.Join(folder, "data"), 0o700); err != nil {
		t.Fatal(err)
	}
	weights := []byte("skip\x00\x00\xc0\x3frest")
	write(t, filepath.Join(folder, "data", "w.bin"), weights)
	write(t, filepath.Join(folder, "short.bin"), weights[:6])
	write(t, filepath.Join(folder, "pointer.bin"), []byte("version https://git-lfs.github.com/spec/v1\n"))
	outside := write(t, filepath.Join(outer, "w.bin"), weights)
	modelWith := func(location string) string {
		tensor := header("w", decode.Float32, 1).int(14, 1)
		for key, value := range map[string]string{"location": location, "offset": "4", "length": "4"} {
			tensor = tensor.bytes(13, message{}.text(1, key).text(2, value))
		}
		return write(t, filepath.Join(folder, "net.onnx"), new(model).initializer(tensor).nodes("Mul x:1 w").encode())
	}
	expect(t, loadPath(t, modelWith("data/w.bin")), []float64{2}, 3)
	expect(t, loadPath(t, modelWith(`data\w.bin`)), []float64{2}, 3)
	expectError(t, modelWith("absent.bin"), `tensor "w": external data "absent.bin"`)
	expectError(t, modelWith("short.bin"), "cut short")
	expectError(t, modelWith("pointer.bin"), "Git LFS pointer")
	expectError(t, modelWith("../w.bin"), "inside the model's folder")
	expectError(t, modelWith(outside), "inside the model's folder")
	if err := os.Symlink(outside, filepath.Join(folder, "link.bin")); err != nil {
		t.Skip("no symbolic links here:", err)
	}
	expectError(t, modelWith("link.bin"), "escapes")
}

// One model of each folder is enough to meet every exporter; the suites of small files go whole.
func TestBenchmarkModelsLoad(t *testing.T) {
	const root, small = "../../../shared/benchmarks", 4 << 10
	if _, err := os.Stat(root); err != nil {
		t.Skip("the benchmark models are absent:", err)
	}
	seen := map[string]bool{}
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(strings.TrimSuffix(path, ".gz"), ".onnx") {
			return err
		}
		if folder := filepath.Dir(path); !seen[folder] || must(entry.Info()).Size() < small {
			seen[folder] = true
			checkGraph(t, graphOf(loadPath(t, path)))
		}
		return nil
	})
	if err != nil || len(seen) == 0 {
		t.Errorf("found models in %d folders: %v", len(seen), err)
	}
}
