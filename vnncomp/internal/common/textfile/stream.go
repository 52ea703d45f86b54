package textfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"

	"deepmip/internal/gunzip"
)

// Stream is the unpacked content of a file, which is read when it is asked for. So a stream takes
// little memory, and MaxSize does not limit it. It is for one goroutine at a time.
type Stream struct {
	io.ReaderAt
	// Size is -1 for a gzipped file, which has to be read to be measured.
	Size int64

	file *os.File // nil if the content is in memory
}

// Open finds and unpacks a file as Bytes does. The file stays open while the stream is in use.
// A pipe cannot be read twice, so it is held in memory.
func Open(ctx context.Context, path string) (Stream, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		if packed, packedErr := os.Stat(path + ".gz"); packedErr == nil {
			path, info, err = path+".gz", packed, nil
		}
	}
	if err != nil || !info.Mode().IsRegular() {
		data, err := Bytes(ctx, path)
		return Stream{ReaderAt: bytes.NewReader(data), Size: int64(len(data))}, err
	}
	file, err := os.Open(path)
	if err != nil {
		return Stream{}, err
	}
	stream := Stream{unchanged{file, info}, info.Size(), file}
	if !stream.HasPrefix(gunzip.Magic) {
		return stream, nil
	}
	unpack := func() (io.Reader, error) { return gzip.NewReader(bufio.NewReaderSize(stream.Reader(), 64<<10)) }
	return Stream{Unpacked(unpack), -1, file}, nil
}

// Close closes the file, if the stream has one.
func (s Stream) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}

// Reader reads the stream from its start.
func (s Stream) Reader() io.Reader { return io.NewSectionReader(s, 0, math.MaxInt64) }

// Bytes reads the whole stream, which MaxSize then limits.
func (s Stream) Bytes(ctx context.Context) ([]byte, error) {
	return io.ReadAll(&limited{ctx, s.Reader(), MaxSize})
}

// HasPrefix reports whether the stream can be read and starts with prefix.
func (s Stream) HasPrefix(prefix string) bool {
	head := make([]byte, len(prefix))
	n, _ := s.ReadAt(head, 0)
	return string(head[:n]) == prefix
}

// unchanged is a file that fails to be read once it has been written to. A run may last for hours,
// and must not mix the rows of two versions.
type unchanged struct {
	file   *os.File
	opened fs.FileInfo
}

func (u unchanged) ReadAt(p []byte, offset int64) (int, error) {
	n, err := u.file.ReadAt(p, offset)
	if now, statErr := u.file.Stat(); statErr == nil && (now.Size() != u.opened.Size() || !now.ModTime().Equal(u.opened.ModTime())) {
		return 0, errors.New("the file was changed while it was in use")
	}
	return n, err
}

// Unpacked gives access at any offset to compressed data, which open starts to read. Going forward
// is cheap, and going back unpacks the data again from its start.
func Unpacked(open func() (io.Reader, error)) io.ReaderAt { return &unpacked{open: open} }

type unpacked struct {
	open   func() (io.Reader, error)
	r      io.Reader // nil before the first read
	offset int64
}

func (u *unpacked) ReadAt(p []byte, offset int64) (n int, err error) {
	if u.r == nil || offset < u.offset {
		r, err := u.open()
		if err != nil {
			return 0, fmt.Errorf("unpacking: %w", err)
		}
		u.r, u.offset = r, 0
	}
	skipped, err := io.CopyN(io.Discard, u.r, offset-u.offset)
	for err == nil && n < len(p) {
		var more int
		more, err = u.r.Read(p[n:])
		n += more
	}
	u.offset += skipped + int64(n)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("unpacking: %w", err)
	}
	return n, err
}
