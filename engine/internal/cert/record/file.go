package record

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// A certificate begins with Magic and its version, on a line.
const (
	Magic   = "deepmip certificate "
	version = "1\n"
)

// The limits on a certificate's size.
const (
	MaxProof = 1 << 30 // bytes, unpacked
	maxFile  = MaxProof + 1<<20
	maxRatio = 64 // of the unpacked size to that of the file
)

// File is a certificate, unpacked.
type File struct {
	Binding
	Proof []byte
}

// Pack returns the bytes of a certificate. Multipliers seldom repeat, so it does not look for matches.
func (f File) Pack() []byte {
	out := bytes.NewBuffer(make([]byte, 0, 256+len(f.Proof)*3/4))
	out.WriteString(Magic + version)
	out.Write(f.Model[:])
	out.Write(f.Query[:])
	out.Write(binary.LittleEndian.AppendUint64(nil, uint64(len(f.Proof))))
	packer, _ := gzip.NewWriterLevel(out, gzip.HuffmanOnly) // the level is valid, and a buffer cannot fail
	_, _ = packer.Write(f.Proof)
	_ = packer.Close()
	return out.Bytes()
}

// Malformed says why some bytes are not a certificate.
type Malformed string

func (m Malformed) Error() string { return string(m) }

// Read unpacks a certificate. An error that is not a Malformed is the reader's own.
func Read(r io.Reader) (File, error) {
	var f File
	var header struct {
		Magic   [len(Magic)]byte
		Version [len(version)]byte
		Binding Binding
		Length  uint64
	}
	switch err := binary.Read(r, binary.LittleEndian, &header); {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return f, Malformed("the file ends within the header of a certificate")
	case err != nil:
		return f, err
	case string(header.Magic[:]) != Magic:
		return f, Malformed("the file does not begin as a certificate does")
	case string(header.Version[:]) != version:
		return f, Malformed("the certificate is not of version 1, the only one that this program reads")
	case header.Length > MaxProof:
		return f, Malformed(fmt.Sprintf("the proof has %d bytes, and the limit is %d", header.Length, MaxProof))
	}
	// The file must show that it is long enough before the proof gets its memory. The rest is streamed.
	least := (int64(header.Length) + maxRatio - 1) / maxRatio
	packed := &source{LimitedReader: io.LimitedReader{R: r, N: min(2*int64(header.Length)+1<<10, maxFile) + 1}}
	start, err := io.ReadAll(io.LimitReader(packed, least))
	switch {
	case err != nil:
		return f, err
	case int64(len(start)) < least:
		return f, Malformed(fmt.Sprintf("the file is cut short, or its proof is packed more than %d to 1", maxRatio))
	}
	proof, err := unpack(io.MultiReader(bytes.NewReader(start), packed), int(header.Length))
	_, _ = io.Copy(io.Discard, packed) // which keeps any error
	switch {
	case packed.err != nil:
		return f, packed.err
	case packed.N == 0:
		return f, Malformed("the file is far longer than its proof")
	case err != nil:
		return f, Malformed("the file is cut short or damaged: " + err.Error())
	}
	return File{header.Binding, proof}, nil
}

// source keeps a reader's own error, to tell it from a fault in the bytes.
type source struct {
	io.LimitedReader
	err error
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.LimitedReader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		s.err = err
	}
	return n, err
}

func unpack(packed io.Reader, length int) ([]byte, error) {
	unpacker, err := gzip.NewReader(packed)
	if err != nil {
		return nil, err
	}
	proof := make([]byte, length)
	if _, err := io.ReadFull(unpacker, proof); err != nil {
		return nil, err
	}
	switch extra, err := io.CopyN(io.Discard, unpacker, 1); {
	case extra > 0:
		return nil, errors.New("the proof is longer than the header says")
	case !errors.Is(err, io.EOF):
		return nil, err
	}
	return proof, nil
}
