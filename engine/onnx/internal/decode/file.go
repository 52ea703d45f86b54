package decode

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"deepmip/internal/gunzip"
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
	if err != nil || !bytes.HasPrefix(data, []byte(gunzip.Magic)) {
		return data, withoutPath(err)
	}
	data, err = gunzip.Bytes(m.Budget.ctx, data, min(m.Budget.left(), MaxBytes), m.reserve)
	if errors.Is(err, io.ErrUnexpectedEOF) {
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
	m.Budget.allowFile(int(info.Size()))
	if data, release, err := mapFile(f, int(info.Size())); err == nil {
		m.release = append(m.release, release)
		return data, nil
	}
	buffer := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	n, err := m.copy(buffer, f, MaxBytes+1)
	if m.Budget.allowFile(n - int(info.Size())); n > MaxBytes { // a pipe states no size
		return nil, errTooLarge
	}
	return buffer.Bytes(), err
}

// copy moves a stream up to its end or a limit, and stops when the context ends.
func (m *Model) copy(dst io.Writer, src io.Reader, limit int) (total int, err error) {
	const piece = 4 << 20
	for total < limit && err == nil {
		var n int64
		n, err = io.CopyN(dst, src, int64(min(piece, limit-total)))
		total, err = total+int(n), cmp.Or(err, m.Budget.Err())
	}
	if errors.Is(err, io.EOF) {
		return total, nil
	}
	return total, err
}

// reserve takes the memory for an unpacked model from the budget.
func (m *Model) reserve(size int) error {
	if size > MaxBytes {
		return errTooLarge
	}
	return m.Budget.Spend(1, size)
}
