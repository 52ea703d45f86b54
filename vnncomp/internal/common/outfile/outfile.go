// Package outfile writes the program's output files, so that nothing is lost.
//
// There are three rules. No output takes the place of an input or of another output, which a Guard
// checks before the work is done. Where the program picks the names in a folder, it replaces only files
// that it recognises as its own. And a write that fails leaves the old file as it was.
package outfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
)

// Replace gives a file new contents, so that a reader sees either the old ones or all of the new.
// The file keeps its permissions, and a symbolic link stays one. A device or pipe is written in place.
func Replace(path string, data []byte) error { return replace(Update{}, path, data) }

// ReplaceDurably is Replace that waits for the disk, so that a power failure cannot leave the file empty.
func ReplaceDurably(path string, data []byte) error {
	return replace(Update{durable: true}, path, data)
}

func replace(update Update, path string, data []byte) error {
	defer update.Discard()
	if err := update.Write(path, data); err != nil {
		return err
	}
	return update.Commit()
}

// Update changes several files together. Their new contents wait in drafts beside them, so a full disk
// is found before any file has changed. The zero value is ready for use.
type Update struct {
	drafts   []draft
	obsolete []string
	durable  bool
}

// draft is the new contents of the file at path.
type draft struct {
	path      string
	target    string // path, with its links followed
	temporary string // holds the contents, unless no file can be made beside the target
	data      []byte // holds them otherwise
}

// Write drafts the new contents of a file.
func (u *Update) Write(path string, data []byte) error {
	d := draft{path: path, target: resolve(path)}
	old, err := os.Stat(path)
	exists := err == nil
	if exists && old.IsDir() {
		return fmt.Errorf("writing %s: it is a folder", path)
	}
	if isStream(path) {
		u.drafts = append(u.drafts, draft{path: path, data: data})
		return nil
	}
	if exists {
		// A rename would pass over a file's protection against writing.
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return failure(path, err)
		}
		file.Close()
	}
	d.temporary = filepath.Join(filepath.Dir(d.target), fmt.Sprintf(".deepmip-%016x", rand.Uint64()))
	mode := fs.FileMode(0o666)
	if exists {
		mode = old.Mode().Perm()
	}
	file, err := os.OpenFile(d.temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err == nil {
		err = WriteAndClose(file, data, u.durable)
	}
	switch {
	case exists && errors.Is(err, fs.ErrPermission): // the file is writable, in a folder that is not
		d.temporary, d.data = "", data
	case err != nil:
		os.Remove(d.temporary)
		return failure(path, err)
	case exists:
		_ = os.Chmod(d.temporary, mode) // undoes the umask; some file systems have no permissions
	}
	u.drafts = append(u.drafts, d)
	return nil
}

// WriteAndClose may wait for the disk. A network file system tells that it is full only then, or on closing.
func WriteAndClose(file *os.File, data []byte, wait bool) error {
	_, err := file.Write(data)
	if err == nil && wait {
		err = file.Sync()
	}
	return cmp.Or(err, file.Close())
}

// Remove has Commit remove a file, if it exists, once the others are written.
func (u *Update) Remove(path string) { u.obsolete = append(u.obsolete, path) }

// Commit puts the drafts in place, in the order in which they were written.
func (u *Update) Commit() error {
	for ; len(u.drafts) > 0; u.drafts = u.drafts[1:] {
		if err := u.drafts[0].commit(); err != nil {
			return failure(u.drafts[0].path, err)
		}
	}
	for _, path := range u.obsolete {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Discard removes the drafts that were not committed.
func (u *Update) Discard() {
	for _, d := range u.drafts {
		if d.temporary != "" {
			os.Remove(d.temporary)
		}
	}
	*u = Update{}
}

func (d draft) commit() error {
	if d.temporary == "" {
		return overwrite(d.path, d.data)
	}
	err := os.Rename(d.temporary, d.target)
	// A file that is mounted into a container cannot be renamed over, and nor can another user's in /tmp.
	if !errors.Is(err, syscall.EBUSY) && !errors.Is(err, fs.ErrPermission) {
		return err
	}
	data, err := os.ReadFile(d.temporary)
	if err != nil {
		return err
	}
	os.Remove(d.temporary)
	return overwrite(d.path, data)
}

// overwrite writes a file in place, and puts its old contents back if that fails.
func overwrite(path string, data []byte) error {
	if isStream(path) {
		return os.WriteFile(path, data, 0o666)
	}
	old, readErr := os.ReadFile(path)
	err := os.WriteFile(path, data, 0o666)
	if err != nil && readErr == nil {
		_ = os.WriteFile(path, old, 0o666) // the first error is the one to report
	}
	return err
}

// CheckWritable finds a path that cannot be written before the work is done. It leaves what is there.
func CheckWritable(path string) error {
	var update Update
	defer update.Discard()
	return update.Write(path, nil)
}

// isStream reports whether path is a device or a pipe, which has no contents to lose.
func isStream(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// resolve follows the symbolic links in a path, even if the file that it ends in does not exist yet.
func resolve(path string) string {
	links := 40 // the most to follow, which ends a loop of them
	var follow func(path string) string
	follow = func(path string) string {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return resolved
		}
		folder, name := filepath.Split(path)
		if len(folder) > len(filepath.VolumeName(folder))+1 {
			folder = follow(folder[:len(folder)-1])
		}
		path = filepath.Join(folder, name)
		link, err := os.Readlink(path)
		if err != nil || links == 0 {
			return path
		}
		if links--; !filepath.IsAbs(link) {
			link = filepath.Join(folder, link)
		}
		return follow(link)
	}
	return follow(path)
}

// failure names the file that the user knows, in place of its draft.
func failure(path string, err error) error {
	if cause := errors.Unwrap(err); cause != nil {
		err = cause
	}
	return fmt.Errorf("writing %s: %w", path, err)
}
