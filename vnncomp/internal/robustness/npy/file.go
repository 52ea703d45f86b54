package npy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	maxHeaderSize = 1 << 20  // a plain array's has about a hundred bytes
	maxRowSize    = 64 << 20 // which must fit in memory

	blockSize = 256 << 10
	// In column-major order, as pandas often leaves it, each block has a piece in every part of the
	// file. A compressed file is then unpacked once for each block, so there must be few.
	columnMajorBlockSize = 32 << 20
)

// File is an array that stays on disk. It is for one goroutine at a time.
type File struct {
	Header
	source io.ReaderAt
	start  int64 // of the elements

	block    Array // the rows from..to
	from, to int
}

// Open reads a file's header.
func Open(source io.ReaderAt) (*File, error) {
	f := &File{source: source}
	prefix := make([]byte, len(Magic)+6)
	if err := f.read(prefix, 0); err != nil {
		return nil, err
	}
	if string(prefix[:len(Magic)]) != Magic {
		return nil, errors.New("this is not a NumPy array")
	}
	offset, length := int64(len(prefix)), binary.LittleEndian.Uint32(prefix[len(Magic)+2:])
	switch version := prefix[len(Magic)]; {
	case version == 1: // which has two bytes for the length
		offset, length = offset-2, length&0xffff
	case version != 2 && version != 3:
		return nil, fmt.Errorf("version %d of NumPy's format is not supported", version)
	case length > maxHeaderSize:
		return nil, errHeader
	}
	text := make([]byte, length)
	err := f.read(text, offset)
	if err == nil {
		f.Header, err = parseHeader(string(text))
	}
	f.start = offset + int64(length)
	return f, err
}

// Row returns an array that holds index i of the first axis, and the number of that row's first
// element in it. The array is overwritten by the next call. Rows are best read in rising order.
func (f *File) Row(i int) (block *Array, first int, err error) {
	width := f.Len() / f.Rows()
	if i < f.from || i >= f.to {
		if width*f.size > maxRowSize {
			return nil, 0, fmt.Errorf("in the shape %v, one index of the first axis takes more than the limit of %d MiB", f.Shape, maxRowSize>>20)
		}
		size := blockSize
		if f.columnMajor {
			size = columnMajorBlockSize
		}
		to := min(f.Rows(), i+max(1, size/(width*f.size)))
		f.from, f.to = 0, 0
		if err := f.readRows(&f.block, i, to); err != nil {
			return nil, 0, err
		}
		f.from, f.to = i, to
	}
	return &f.block, (i - f.from) * width, nil
}

// readRows fills block with the rows from..to, in the file's order.
func (f *File) readRows(block *Array, from, to int) error {
	block.Header = f.Header
	if len(f.Shape) > 0 {
		block.Shape = slices.Concat([]int{to - from}, f.Shape[1:])
	}
	block.data = slices.Grow(block.data[:0], block.Len()*f.size)[:block.Len()*f.size]
	step := len(block.data) / (to - from) // the bytes from one row to the next
	if f.columnMajor {
		step = f.size
	}
	offset := f.start + int64(from*step)
	for piece := range slices.Chunk(block.data, (to-from)*step) {
		if err := f.read(piece, offset); err != nil {
			return err
		}
		offset += int64(f.Rows() * step)
	}
	if to < f.Rows() {
		return nil
	}
	return f.checkEnd()
}

// checkEnd reads beyond the last element, which is also where a compressed file has its checksum.
func (f *File) checkEnd() error {
	after := make([]byte, len(Magic))
	switch err := f.read(after, f.start+int64(f.Len()*f.size)); {
	case string(after) == Magic:
		return errors.New("the file holds several arrays, one after another: save them with numpy.savez")
	case errors.Is(err, errCutShort):
		return nil
	default:
		return err
	}
}

func (f *File) read(p []byte, offset int64) error {
	n, err := f.source.ReadAt(p, offset)
	switch {
	case !errors.Is(err, io.EOF):
		return err
	case n < len(p):
		return errCutShort
	}
	return nil
}
