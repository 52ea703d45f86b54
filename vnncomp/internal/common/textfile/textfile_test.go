package textfile

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func save(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

func pack(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, text)
	w.Close()
	return packed.String()
}

func TestEveryFormGivesTheSameText(t *testing.T) {
	const want = "; naïve ≤\r\n(assert)\n"
	forms := []string{want, pack(want[:15]) + pack(want[15:])}
	for _, e := range []encoding.Encoding{
		unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		encoded, _ := e.NewEncoder().String(want)
		forms = append(forms, encoded, pack(encoded))
	}
	for _, form := range forms {
		for _, path := range []string{save(t, "a 'é'", form), strings.TrimSuffix(save(t, "b.gz", form), ".gz")} {
			got, err := Read(t.Context(), path)
			if err != nil {
				t.Fatalf("%q: %v", form, err)
			}
			if got != want {
				t.Errorf("%q gives %q", form, got)
			}
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	packed := pack(strings.Repeat("some text ", 1000))
	huge := save(t, "huge", "")
	if err := os.Truncate(huge, MaxSize+1); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		save(t, "lfs", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n"): "Git LFS pointer",
		save(t, "model", "\x08\x07\x12\x07pytorch"):                                  "binary file",
		save(t, "cut", packed[:len(packed)-12]):                                      "unpacking: unexpected EOF",
		save(t, "bomb", strings.Repeat(pack(strings.Repeat(" ", 1<<20)), 513)):       "limit of 512 MiB",
		huge:        "limit of 512 MiB",
		t.TempDir(): "folder",
	} {
		if _, err := Read(t.Context(), path); err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), path) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	if _, err := Read(t.Context(), huge+"x"); !errors.Is(err, fs.ErrNotExist) || strings.Contains(err.Error(), ".gz") {
		t.Errorf("got %v for a missing file", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Read(ctx, save(t, "text", "text")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v after cancelling", err)
	}
}

func TestRows(t *testing.T) {
	const list = "[('f', 'a'), ('g', 'b')]"
	want := []Row{{2, []string{list, "p;q", "1"}}, {4, []string{`it's "x"`, "", "2"}}}
	for _, text := range []string{
		"\n\"" + list + "\",p;q,1\n\nit's \"x\",,2",
		"\ufeff,,\r\n \"" + list + "\", p;q , \"1\"\r\n  \r\n\"it's \"\"x\"\"\",,2\t\r\n",
		";;\r" + list + ";\"p;q\";1\r\rit's \"x\";;2\r",
		"sep=|\n" + list + "|p;q|1\n\nit's \"x\"||2\n",
		"\n" + list + "\tp;q\t1\n\t\t\nit's \"x\"\t\t2\n",
	} {
		if got, err := Rows(save(t, "t.csv", text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for text, want := range map[string][]string{
		`"a, ""b"" ,c",d`: {`a, "b" ,c`, "d"},
		`x," ,y"`:         {"x", ",y"},
		"a;b;1,5":         {"a", "b", "1,5"},
	} {
		if got, err := Rows(save(t, "t.csv", text)); err != nil || !reflect.DeepEqual(got, []Row{{1, want}}) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	if _, err := Rows(save(t, "t.csv", "a,b,1\n\"c,d,2\ne,f,3\n")); err == nil || !strings.Contains(err.Error(), "t.csv:2: a quote is not closed") {
		t.Errorf("got %v for an open quote", err)
	}
}

func FuzzRows(f *testing.F) {
	for _, seed := range []string{"a,\"b\"\"\",1\r\n", "sep=;\na;b", "\xff\xfea\x00\t\x00b\x00", pack("a,b\n")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data string) {
		rows, _ := Rows(save(t, "t.csv", data))
		for i, row := range rows {
			if strings.Join(row.Cells, "") == "" || i > 0 && row.Line <= rows[i-1].Line {
				t.Errorf("%q gives %v", data, rows)
			}
		}
	})
}
