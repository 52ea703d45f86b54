// Package outfile writes the program's output files, so that no earlier file is lost.
package outfile

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
)

// Replace writes beside path and renames. A device or pipe is written in place, and a
// symbolic link stays one.
func Replace(path string, data []byte) error {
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

// RefuseOverwrite guards the inputs against a flag that names an output file.
func RefuseOverwrite(flag, output string, inputs ...string) error {
	out, err := os.Stat(output)
	for _, path := range inputs {
		if in, inErr := os.Stat(path); err == nil && inErr == nil && os.SameFile(in, out) {
			return fmt.Errorf("%s would overwrite %s", flag, path)
		}
	}
	return nil
}
