// Package textfile reads text as people save it: gzipped or not, in UTF-8, or in UTF-16 with a
// byte-order mark. It is the one place where bytes become text.
package textfile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"
	"unsafe"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"deepmip/internal/gunzip"
	"deepmip/vnncomp/internal/common/memory"
)

// MaxSize limits a file after unpacking. It is four times the competition's largest property.
const MaxSize = 512 << 20

var errTooLarge = fmt.Errorf("the file is larger than the limit of %d MiB", MaxSize>>20)

// ErrBinary says that a file is not text.
var ErrBinary = errors.New("this is a binary file, not text")

// Read returns the text of path or, if that does not exist, of path.gz.
func Read(ctx context.Context, path string) (string, error) {
	data, err := Bytes(ctx, path)
	if err != nil {
		return "", err
	}
	text, err := decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Bytes finds and unpacks a file as Read does, but takes it for no kind in particular.
func Bytes(ctx context.Context, path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		if packed, packedErr := os.Open(path + ".gz"); !errors.Is(packedErr, fs.ErrNotExist) {
			file, err = packed, packedErr
		}
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := readFile(ctx, file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name(), err)
	}
	return data, nil
}

// ReadFrom returns the text of a stream.
func ReadFrom(ctx context.Context, r io.Reader) (string, error) {
	data, err := fill(ctx, r, 0)
	if err != nil {
		return "", err
	}
	return decode(data)
}

func readFile(ctx context.Context, file *os.File) ([]byte, error) {
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("this is a folder, not a file")
	case info.Size() > MaxSize:
		return nil, errTooLarge
	}
	return fill(ctx, file, info.Size())
}

// fill reads all of r, which is expected to hold size bytes, and unpacks it if it is gzipped.
func fill(ctx context.Context, r io.Reader, size int64) ([]byte, error) {
	data, err := readAll(&limited{ctx, r, MaxSize}, size)
	if err != nil || !bytes.HasPrefix(data, []byte(gunzip.Magic)) {
		return data, err
	}
	if data, err = gunzip.Bytes(ctx, data, MaxSize, reserve); err != nil {
		return nil, fmt.Errorf("unpacking: %w", err)
	}
	return data, nil
}

// reserve refuses a buffer that is over the limit, or that does not fit the memory.
func reserve(size int) error {
	if size > MaxSize {
		return errTooLarge
	}
	return memory.Expect(int64(size), "reading the file")
}

// readAll is io.ReadAll for a reader that is expected to hold size bytes. It asks before it takes memory.
func readAll(r io.Reader, size int64) (data []byte, err error) {
	for room := size + bytes.MinRead; ; room += room / 2 {
		if err := memory.Expect(room, "reading the file"); err != nil {
			return nil, err
		}
		data = append(make([]byte, 0, room), data...)
		for len(data) < cap(data) {
			n, err := r.Read(data[len(data):cap(data)])
			if data = data[:len(data)+n]; err == io.EOF {
				return data, nil
			} else if err != nil {
				return nil, err
			}
		}
	}
}

// limited is a reader that fails when its context ends or it has given too much.
type limited struct {
	ctx  context.Context
	r    io.Reader
	left int64
}

func (l *limited) Read(p []byte) (int, error) {
	if err := l.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := l.r.Read(p[:min(len(p), 4<<20)])
	if l.left -= int64(n); l.left < 0 {
		return n, errTooLarge
	}
	return n, err
}

// decode turns data, which it takes over, into text.
func decode(data []byte) (string, error) {
	if len(data) > 0 && data[0] >= utf8.RuneSelf { // a large file without a byte-order mark is not copied
		err := memory.Expect(int64(len(data)), "decoding the file")
		if err == nil {
			data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data)
		}
		if err != nil {
			return "", err
		}
	}
	text := unsafe.String(unsafe.SliceData(data), len(data))
	return text, checkText(text)
}

// checkText refuses a file whose start shows that it is not the text that was wanted.
func checkText(text string) error {
	if strings.HasPrefix(text, "version https://git-lfs") {
		return errors.New(`this is a Git LFS pointer, not the file itself: run "git lfs pull"`)
	}
	if strings.ContainsFunc(text[:min(len(text), 256)], func(r rune) bool { return r < '\t' }) {
		return ErrBinary
	}
	return nil
}
