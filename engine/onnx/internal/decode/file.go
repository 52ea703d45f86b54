package decode

import (
	"bytes"
	"cmp"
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
	if data, err = m.gunzip(data); errors.Is(err, io.ErrUnexpectedEOF) {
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

// gunzip unpacks a model. Its opening bytes tell its size, so one over a limit is never unpacked.
// Whatever follows beyond that size is measured first, by a pass that keeps nothing.
func (m *Model) gunzip(packed []byte) ([]byte, error) {
	size, err := announcedSize(packed)
	for measured := 0; err == nil; {
		if size > MaxBytes {
			return nil, errTooLarge
		}
		if err := m.Budget.Spend(1, size); err != nil {
			return nil, fmt.Errorf("unpacking: %w", err)
		}
		var data []byte
		if data, measured, err = m.unpack(packed, size); measured <= size {
			return data, err
		}
		size = measured
	}
	return nil, err
}

// unpack keeps at most size bytes, and counts the others as far as the budget could take them.
func (m *Model) unpack(packed []byte, size int) (data []byte, measured int, err error) {
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, 0, err
	}
	buffer := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	if measured, err = m.copy(buffer, r, size); err != nil {
		return nil, 0, err
	}
	rest, err := m.copy(io.Discard, r, min(m.Budget.left(), MaxBytes)+1)
	return buffer.Bytes(), measured + rest, err
}

// announcedSize is the size of a gzipped model as its opening bytes and its trailer give it.
func announcedSize(packed []byte) (int, error) {
	const maxRatio = 1032 // of the deflate format
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		return 0, err
	}
	head, err := io.ReadAll(io.LimitReader(r, 4096))
	if err != nil {
		return 0, err
	}
	trailer := uint64(binary.LittleEndian.Uint32(packed[len(packed)-4:]))
	if isNNet(head) {
		return int(min(trailer, uint64(maxRatio*len(packed)))), nil
	}
	if err := recognise(head); err != nil {
		return 0, err
	}
	size, err := leastSize(head)
	if size > MaxBytes {
		return 0, errTooLarge
	}
	// The trailer has the exact size, unless the file is cut short or has several members.
	const tail = 1 << 20
	if trailer >= size && trailer < size+tail {
		return int(trailer), err
	}
	return min(int(size)+tail, maxRatio*len(packed)), err
}
