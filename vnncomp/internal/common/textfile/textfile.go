// Package textfile reads text as people save it: gzipped or not, in UTF-8, UTF-16 or UTF-32, with
// or without a byte-order mark. It is the one place where bytes become text.
package textfile

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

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
	if err != nil || !bytes.HasPrefix(data, []byte{0x1f, 0x8b}) {
		return data, err
	}
	if data, err = gunzip(ctx, data); err != nil {
		return nil, fmt.Errorf("unpacking: %w", err)
	}
	return data, nil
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
	var err error
	if wide := wideEncoding(data); wide != nil {
		if err := memory.Expect(int64(len(data)), "decoding the file"); err != nil {
			return "", err
		}
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return "", err
		}
	}
	text := strings.TrimPrefix(unsafe.String(unsafe.SliceData(data), len(data)), "\ufeff")
	if strings.HasPrefix(text, "version https://git-lfs") {
		return "", errors.New(`this is a Git LFS pointer, not the file itself: run "git lfs pull"`)
	}
	if strings.ContainsFunc(text[:min(len(text), 256)], func(r rune) bool { return r < '\t' }) {
		return "", ErrBinary
	}
	return text, nil
}

// gunzip trusts the size in the trailer for one attempt. If it is wrong (the file is cut short,
// has several members or is huge) a pass that keeps nothing measures the file first, so that
// refusing it takes no memory.
func gunzip(ctx context.Context, packed []byte) ([]byte, error) {
	keep := func(size int64) ([]byte, error) {
		r, err := gzip.NewReader(bytes.NewReader(packed))
		if err != nil {
			return nil, err
		}
		return readAll(&limited{ctx, r, size}, size)
	}
	if len(packed) >= 4 {
		if size := int64(binary.LittleEndian.Uint32(packed[len(packed)-4:])); size <= MaxSize/2 {
			if data, err := keep(size); !errors.Is(err, errTooLarge) && !errors.Is(err, errors.ErrUnsupported) {
				return data, err
			}
		}
	}
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, err
	}
	size, err := io.Copy(io.Discard, &limited{ctx, r, MaxSize})
	if err != nil {
		return nil, err
	}
	return keep(size)
}

// wideEncoding recognises UTF-16 and UTF-32 by their mark, and unmarked UTF-16 by two leading
// ASCII characters. It returns nil for anything else.
func wideEncoding(data []byte) encoding.Encoding {
	head := string(data[:min(len(data), 4)])
	zeros := func(at int) bool {
		return len(head) == 4 && head[at] == 0 && head[at+2] == 0 && head[1-at] != 0 && head[3-at] != 0
	}
	switch {
	case head == "\xff\xfe\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case head == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case strings.HasPrefix(head, "\xff\xfe"), zeros(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case strings.HasPrefix(head, "\xfe\xff"), zeros(0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
