package decode

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// location says where a tensor's external data lies.
type location struct {
	file           string
	offset, length uint64
	bounded        bool // otherwise the data runs to the end of the file
}

// set takes in one key and value.
func (l *location) set(entry []byte) error {
	const keyField, valueField = 1, 2
	key, err := last(entry, keyField)
	if err != nil {
		return err
	}
	value, err := last(entry, valueField)
	switch text := string(value.bytes); string(key.bytes) {
	case "location":
		l.file = text
	case "offset":
		l.offset, err = strconv.ParseUint(text, 10, 63)
	case "length":
		l.length, err = strconv.ParseUint(text, 10, 63)
		l.bounded = true
	}
	if err != nil {
		return fmt.Errorf("the %s of its external data is %q", key.bytes, value.bytes)
	}
	return nil
}

func (m *Model) readExternal(l location) ([]byte, error) {
	data, ok := m.external[l.file]
	if !ok {
		var err error
		if data, err = m.openExternal(l.file); err != nil {
			return nil, fmt.Errorf("external data %q: %w", l.file, withoutPath(err))
		}
		m.external[l.file] = data
	}
	if l.offset+l.length > uint64(len(data)) {
		return nil, fmt.Errorf("external data %q is cut short: it has %d bytes, not %d", l.file, len(data), l.offset+l.length)
	}
	if l.bounded {
		return data[l.offset:][:l.length], nil
	}
	return data[l.offset:], nil
}

// openExternal reads a file in the model's folder. No path and no link may lead out of it.
func (m *Model) openExternal(name string) ([]byte, error) {
	name = filepath.FromSlash(strings.ReplaceAll(name, `\`, "/"))
	if m.folder == "" || !filepath.IsLocal(name) {
		return nil, errors.New("it must lie inside the model's folder")
	}
	root, err := os.OpenRoot(m.folder)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	if info, err := root.Stat(name); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file") // opening a pipe would block
	}
	f, err := root.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := m.contents(f)
	if err == nil && isPointer(data) {
		return nil, errPointer
	}
	return data, err
}
