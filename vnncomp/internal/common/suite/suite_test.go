package suite_test

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

func instance(network, property string) suite.Instance {
	return suite.Instance{Category: "c", Models: []suite.Model{{Path: network}}, Property: property}
}

func TestFindInEveryLayout(t *testing.T) {
	root := fixture.Tree(t, map[string]string{
		"benchmarks/old/old_instances.csv":    "",
		"benchmarks/packed/instances.csv.gz":  "",
		"benchmarks/both/1.0/instances.csv":   "",
		"benchmarks/both/2.0/instances.csv":   "",
		"benchmarks/new/2.0/instances.csv":    "",
		"benchmarks/renamed/x_instances.csv":  "",
		"benchmarks/README.md":                "",
		"benchmarks/nothing/onnx/network.txt": "",
	})
	for _, c := range []struct{ at, version, want string }{
		{".", "", "both:1.0 new:2.0 old:old packed:packed renamed:renamed"},
		{"benchmarks", "2.0", "both:2.0 new:2.0 old:old packed:packed renamed:renamed"},
		{"benchmarks/both", "2.0", "both:2.0"},
		{"benchmarks/both/2.0", "1.0", "both:2.0"},
		{"benchmarks/both/1.0/instances.csv", "2.0", "both:1.0"},
	} {
		lists, err := suite.Find(filepath.Join(root, c.at), c.version)
		fixture.Must(t, err)
		var got []string
		for _, l := range lists {
			got = append(got, l.Category+":"+filepath.Base(filepath.Dir(l.File)))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s in version %q: got %v, want %s", c.at, c.version, got, c.want)
		}
	}
	_, err := suite.Find(filepath.Join(root, "benchmarks/nothing"), "")
	fixture.Fails(t, err, "no instances.csv")
}

func readList(t *testing.T, text string) (string, []suite.Instance, error) {
	root := fixture.Tree(t, map[string]string{"instances.csv": text})
	instances, err := suite.ReadList(suite.List{Category: "c", File: filepath.Join(root, "instances.csv")})
	return filepath.ToSlash(root), instances, err
}

func TestListsAsPeopleSaveThem(t *testing.T) {
	const plain = "onnx/é a.onnx,p.vnnlib,2.5\n"
	wide := "\xff\xfe"
	for _, unit := range utf16.Encode([]rune(plain)) {
		wide += string([]byte{byte(unit), byte(unit >> 8)})
	}
	for name, text := range map[string]string{
		"plain":       plain,
		"bom":         "\ufeff" + plain,
		"utf-16":      wide,
		"header":      "My runs 2025\n\nonnx,vnnlib,timeout\n" + plain + ",,\n",
		"padded":      ",onnx/é a.onnx,p.vnnlib,,2.5\n",
		"crlf":        " ./onnx/é a.onnx , p.vnnlib , 2.50 \r\n\r\n",
		"spreadsheet": "\"onnx\\é a.onnx\";p.vnnlib;2,5;;",
	} {
		root, got, err := readList(t, text)
		want := instance(root+"/onnx/é a.onnx", root+"/p.vnnlib")
		want.Timeout = 2.5
		if err != nil || !reflect.DeepEqual(got, []suite.Instance{want}) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestBadLists(t *testing.T) {
	for text, want := range map[string]string{
		"":                                       "the list is empty",
		"hello\n":                                ":1: expected rows of onnx,vnnlib,timeout",
		"a.onnx,p.vnnlib\na.onnx,q.vnnlib,1\n":   ":1: expected the 3 columns",
		"a.onnx,p.vnnlib,1\na.onnx,q.vnnlib,x\n": `:2: "x" is not a number`,
		"a.onnx,p.vnnlib,NaN\n":                  "not a number",
		"a.onnx,p.vnnlib,0\n":                    "not above 0",
		"a.onnx;p.vnnlib;1,200\n":                "ambiguous: write 1.200 or 1200",
		"a.onnx;p.vnnlib;2,5\na.onnx;q.vnnlib;1.200\n": ":2: some timeouts have a point",
		"\xe9.onnx,p.vnnlib,1\n":                       "save the file as UTF-8",
		"p.vnnlib,a.onnx,1\n":                          "swapped",
		",p.vnnlib,1\n":                                "empty",
	} {
		_, _, err := readList(t, text)
		fixture.Fails(t, err, want)
	}
}

func TestKeyIsTheSameOnEveryMachine(t *testing.T) {
	want := suite.Key{Category: "c", Networks: "onnx/c/a.onnx", Property: "p.vnnlib"}
	for _, folder := range []string{"benchmarks/c", "/home/c/x/benchmarks/c/1.0", "C:/y/benchmarks/c/2.0"} {
		if got := instance(folder+"/onnx/c/a.onnx.gz", folder+"/p.vnnlib").Key(); got != want {
			t.Errorf("in %s: got %v", folder, got)
		}
	}
	if got := instance("/data/c/a.onnx", "/elsewhere/p.vnnlib").Key().String(); got != "c a.onnx /elsewhere/p.vnnlib" {
		t.Errorf("got %s", got)
	}
}

func TestWitnessStems(t *testing.T) {
	list := instance("", "c/vnnlib/p.vnnlib")
	list.Models = []suite.Model{{Name: "f", Path: "c/onnx/a.onnx"}, {Name: "g", Path: "c/onnx/b.onnx"}}
	for want, in := range map[string]suite.Instance{
		"a_p_0.5":       instance("c/a.onnx.gz", "c/p_0.5.vnnlib"),
		"topic_a_p a_p": instance("c/onnx/topic/a.onnx", "c/vnnlib/topic/p.vnnlib"),
		"f_g_p":         list,
	} {
		if got := strings.Join(in.WitnessStems(), " "); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestResultWords(t *testing.T) {
	for class, words := range map[suite.Class][]string{
		suite.Unsat:   {"unsat", "UNSAT", "holds"},
		suite.Sat:     {"sat", "violated", "sat((X_0"},
		suite.Timeout: {"timeout((X_0", "timed-out", "run_instance_timeout", "prepare_instance_timeout"},
		suite.Error:   {"error", "error_exit_code_1"},
		suite.Unknown: {"", "unknown", "no_result_in_file", "prepare_instance_error_1", "error_nonmaximal"},
	} {
		for _, word := range words {
			if got, ok := suite.Classify(word); got != class || !ok {
				t.Errorf("%q is %v, want %v", word, got, class)
			}
		}
	}
}

func TestReadResults(t *testing.T) {
	root := fixture.Tree(t, map[string]string{
		"good.csv":    "category;onnx;vnnlib;prepare;result;run\nc;a.onnx;p.vnnlib;0,125;holds;.53\n",
		"word.csv":    "c,a.onnx,p.vnnlib,0,safe,1\n",
		"errored.csv": "errored\n",
	})
	got, err := suite.ReadResults(filepath.Join(root, "good.csv"))
	if want := []string{"c", "a.onnx", "p.vnnlib", "0.125000", "holds", "0.530000"}; err != nil || len(got) != 1 || !slices.Equal(got[0].Cells(), want) {
		t.Errorf("got %v, %v", got, err)
	}
	_, err = suite.ReadResults(filepath.Join(root, "word.csv"))
	fixture.Fails(t, err, `word.csv:1: "safe" is not a result`)
	_, err = suite.ReadResults(filepath.Join(root, "errored.csv"))
	fixture.Fails(t, err, `found "errored"`)
}

func TestFilter(t *testing.T) {
	in := instance("/x/c/onnx/net[1].onnx", "/x/c/vnnlib/prop_1.vnnlib")
	for pattern, want := range map[string]bool{"prop_1": true, "prop_?.vnnlib": true, "onnx/*": true, "net[1]": true, "prop": false, "x*": false} {
		if suite.NewFilter([]string{pattern}).SelectsFile(in) != want {
			t.Errorf("%s: want %v", pattern, want)
		}
	}
}
