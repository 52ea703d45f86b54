// Package gunzip unpacks a gzipped file into memory, and asks before it takes that memory. A small
// file can unpack to gigabytes, so io.ReadAll will not do.
package gunzip

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"io"
)

// Magic is how a gzipped file begins.
const Magic = "\x1f\x8b"

// Bytes unpacks a file. It calls reserve with the size of each buffer that it wants, and fails if
// reserve refuses the file's true size. It stops measuring after limit bytes, so reserve must refuse more.
func Bytes(ctx context.Context, packed []byte, limit int, reserve func(size int) error) ([]byte, error) {
	// The last four bytes give the size, unless the file is cut short, is huge or has several members.
	room := 0
	if len(packed) >= 4 {
		if stated := int(binary.LittleEndian.Uint32(packed[len(packed)-4:])); stated <= limit && reserve(stated) == nil {
			room = stated
		}
	}
	data, size, err := read(ctx, packed, room, limit)
	if err != nil || size <= room {
		return data, err
	}
	if err := reserve(size); err != nil {
		return nil, err
	}
	data, _, err = read(ctx, packed, size, limit)
	return data, err
}

// read keeps the first room bytes, and counts all of them until they pass the limit.
func read(ctx context.Context, packed []byte, room, limit int) (data []byte, size int, err error) {
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, 0, err
	}
	data, piece := make([]byte, 0, room), make([]byte, 32<<10)
	for err == nil && size <= limit {
		if err := ctx.Err(); err != nil {
			return nil, 0, err
		}
		var n int
		n, err = r.Read(piece)
		data, size = append(data, piece[:min(n, room-len(data))]...), size+n
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data, size, err
}
