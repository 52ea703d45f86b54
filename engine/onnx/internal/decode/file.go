package decode

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

var errTooLarge = fmt.Errorf("the file is over the limit of %d bytes", MaxBytes)

// read returns the unpacked contents of path, or of path.gz where only that exists.
func (m *Model) read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		if packed, packedErr := os.Open(path + ".gz"); packedErr == nil {
			f, err = packed, nil
		}
	}
	if err != nil {
		return nil, withoutPath(err)
	}
	defer f.Close()
	m.folder, m.external = filepath.Dir(path), map[string][]byte{}
	data, err := m.contents(f)
	if err != nil || !bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		return data, withoutPath(err)
	}
	if data, err = gunzip(data); errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errors.New("the gzip file is cut short")
	}
	return data, err
}

// withoutPath drops the path from an error, for a caller that names the file itself.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// contents maps a file into memory where it can, and otherwise reads it.
func (m *Model) contents(f *os.File) ([]byte, error) {
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a folder, not an ONNX file")
	case info.Size() > MaxBytes:
		return nil, errTooLarge
	}
	if data, release, err := mapFile(f, int(info.Size())); err == nil {
		m.release = append(m.release, release)
		return data, nil
	}
	return readAll(f, int(info.Size()))
}

// readAll reads a stream of about the given size.
func readAll(r io.Reader, size int) ([]byte, error) {
	buffer := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	if _, err := buffer.ReadFrom(io.LimitReader(r, MaxBytes+1)); err != nil {
		return nil, err
	}
	if buffer.Len() > MaxBytes {
		return nil, errTooLarge
	}
	return buffer.Bytes(), nil
}

// gunzip unpacks a model. Its opening bytes tell its size, so one over the limit is never unpacked.
func gunzip(packed []byte) ([]byte, error) {
	const maxRatio = 1032 // of the deflate format
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, err
	}
	head, err := io.ReadAll(io.LimitReader(r, 4096))
	if err != nil {
		return nil, err
	}
	if err := recognise(head); err != nil {
		return nil, err
	}
	size, err := leastSize(head)
	if err != nil {
		return nil, err
	}
	if size > MaxBytes {
		return nil, errTooLarge
	}
	// The trailer has the exact size, unless the file is cut short or has several members.
	const tail = 1 << 20
	if trailer := uint64(binary.LittleEndian.Uint32(packed[len(packed)-4:])); trailer > size && trailer < size+tail {
		size = trailer
	}
	return readAll(io.MultiReader(bytes.NewReader(head), r), min(int(size), maxRatio*len(packed)))
}
