package record

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
)

// Magic is how a certificate begins. The number of its format follows, and ends the line.
const Magic = "deepmip certificate "

// The limits on a certificate's size.
const (
	MaxProof = 1 << 30 // bytes of the body, unpacked, and also of the weights
	maxFile  = MaxProof + 1<<20
	maxRatio = 64 // of the unpacked size of the body to its packed size
)

// File is a certificate, unpacked.
type File struct {
	*Binding // only in format 1
	Weights  []byte
	Body     []byte
}

// Pack returns the bytes of a certificate, in format 2. Multipliers seldom repeat, so it does not look for matches.
func (f File) Pack() []byte {
	out := bytes.NewBuffer(make([]byte, 0, 256+len(f.Weights)+len(f.Body)*3/4))
	out.WriteString(Magic + "2\n")
	out.Write(binary.LittleEndian.AppendUint64(nil, uint64(len(f.Weights))))
	out.Write(f.Weights)
	out.Write(binary.LittleEndian.AppendUint64(nil, uint64(len(f.Body))))
	packer, _ := gzip.NewWriterLevel(out, gzip.HuffmanOnly) // the level is valid, and a buffer cannot fail
	_, _ = packer.Write(f.Body)
	_ = packer.Close()
	return out.Bytes()
}

// Malformed says why some bytes are not a certificate.
type Malformed string

func (m Malformed) Error() string { return string(m) }

// Read unpacks a certificate. An error that is not a Malformed is the reader's own.
func Read(r io.Reader) (f File, err error) {
	var line [len(Magic) + 2]byte
	if err := readFixed(r, &line); err != nil {
		return f, err
	}
	switch format, ok := strings.CutPrefix(string(line[:]), Magic); {
	case !ok:
		err = Malformed("the file does not begin as a certificate does")
	case format == "1\n":
		f.Binding = &Binding{}
		err = readFixed(r, f.Binding)
	case format == "2\n":
		f.Weights, err = readWeights(r)
	default:
		err = Malformed("the certificate is not of format 1 or 2, the only ones that this program reads")
	}
	if err == nil {
		f.Body, err = readBody(r)
	}
	return f, err
}

func readFixed(r io.Reader, into any) error {
	err := binary.Read(r, binary.LittleEndian, into)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return Malformed("the file ends within the header of a certificate")
	}
	return err
}

func readLength(r io.Reader, of string) (int64, error) {
	var length uint64
	err := readFixed(r, &length)
	if length > MaxProof {
		return 0, Malformed(fmt.Sprintf("the %s %d bytes, and the limit is %d", of, length, MaxProof))
	}
	return int64(length), err
}

// readWeights takes memory only for bytes that the file really has.
func readWeights(r io.Reader) ([]byte, error) {
	length, err := readLength(r, "weights have")
	if err != nil {
		return nil, err
	}
	weights, err := io.ReadAll(io.LimitReader(r, length))
	if err == nil && int64(len(weights)) < length {
		err = Malformed("the file is cut short within its weights")
	}
	return weights, err
}

func readBody(r io.Reader) ([]byte, error) {
	length, err := readLength(r, "proof has")
	if err != nil {
		return nil, err
	}
	// The file must show that it is long enough before the proof gets its memory. The rest is streamed.
	least := (length + maxRatio - 1) / maxRatio
	packed := &source{LimitedReader: io.LimitedReader{R: r, N: min(2*length+1<<10, maxFile) + 1}}
	start, err := io.ReadAll(io.LimitReader(packed, least))
	switch {
	case err != nil:
		return nil, err
	case int64(len(start)) < least:
		return nil, Malformed(fmt.Sprintf("the file is cut short, or its proof is packed more than %d to 1", maxRatio))
	}
	proof, err := unpack(io.MultiReader(bytes.NewReader(start), packed), int(length))
	_, _ = io.Copy(io.Discard, packed) // which keeps any error
	switch {
	case packed.err != nil:
		return nil, packed.err
	case packed.N == 0:
		return nil, Malformed("the file is far longer than its proof")
	case err != nil:
		return nil, Malformed("the file is cut short or damaged: " + err.Error())
	}
	return proof, nil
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
