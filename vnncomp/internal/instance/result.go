package instance

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
)

// WriteResult writes a result file: the word on the first line, then the witness, if any.
// A reader sees either the old file or all of the new one.
func WriteResult(path, word string, witness []byte) error {
	return ReplaceFile(path, append([]byte(word+"\n"), witness...))
}

// ReplaceFile writes beside path and renames. A device or pipe is written in place, and a
// symbolic link stays one.
func ReplaceFile(path string, data []byte) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return os.WriteFile(path, data, 0o666)
	}
	target := path
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		target = resolved
	}
	temporary := filepath.Join(filepath.Dir(target), fmt.Sprintf(".deepmip-%016x", rand.Uint64()))
	err := os.WriteFile(temporary, data, 0o666)
	if err == nil {
		err = os.Rename(temporary, target)
	}
	if err == nil {
		return nil
	}
	os.Remove(temporary)
	if errors.Is(err, os.ErrPermission) { // the file may be writable in a folder that is not
		return os.WriteFile(path, data, 0o666)
	}
	return fmt.Errorf("writing %s: %w", path, errors.Unwrap(err))
}
