package instance

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestWriteResult(t *testing.T) {
	path := saveText(t, "out.txt", "no_result_in_file\n")
	if err := WriteResult(path, "sat", []byte("((X_0 1.0))\n")); err != nil {
		t.Fatal(err)
	}
	if got, _ := os.ReadFile(path); string(got) != "sat\n((X_0 1.0))\n" {
		t.Errorf("got %q", got)
	}
	if files, _ := os.ReadDir(filepath.Dir(path)); len(files) != 1 {
		t.Errorf("left %v", files)
	}
	missing := filepath.Join(t.TempDir(), "missing", "out.txt")
	if err := WriteResult(missing, "unsat", nil); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), missing) {
		t.Errorf("got %v", err)
	}
}
