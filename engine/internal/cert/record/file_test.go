package record

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

var sample = File{Weights: []byte("weights"), Body: bytes.Repeat([]byte("steps"), 40)}

const headerBytes = len(Magic+"2\n") + 8 + len("weights") + 8

func withLength(file []byte, length uint64) []byte {
	file = slices.Clone(file)
	binary.LittleEndian.PutUint64(file[headerBytes-8:], length)
	return file
}

func expectMalformed(t *testing.T, r io.Reader, want string) {
	t.Helper()
	_, err := Read(r)
	if m, ok := errors.AsType[Malformed](err); !ok || !strings.Contains(string(m), want) {
		t.Errorf("got %v, want a refusal with %q", err, want)
	}
}

func TestPackAndRead(t *testing.T) {
	for _, f := range []File{sample, {Body: []byte{}}, {Body: make([]byte, 1<<20)}} {
		got, err := Read(bytes.NewReader(f.Pack()))
		if err != nil || !bytes.Equal(got.Weights, f.Weights) || !bytes.Equal(got.Body, f.Body) {
			t.Errorf("a proof of %d bytes came back as %d, with %v", len(f.Body), len(got.Body), err)
		}
	}
}

func TestEveryTruncationIsRefused(t *testing.T) {
	file := sample.Pack()
	for n := range file {
		expectMalformed(t, bytes.NewReader(file[:n]), "file")
	}
}

// endless never ends.
type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestLimits(t *testing.T) {
	file := sample.Pack()
	expectMalformed(t, bytes.NewReader(withLength(file, MaxProof+1)), "the limit is")
	expectMalformed(t, bytes.NewReader(withLength(file, 10)), "longer than the header says")
	expectMalformed(t, io.MultiReader(bytes.NewReader(file), endless{}), "far longer")
	expectMalformed(t, bytes.NewReader(append(slices.Clone(file), 0)), "damaged")
	expectMalformed(t, bytes.NewReader(bytes.Replace(file, []byte(" 2\n"), []byte(" 3\n"), 1)), "not of format 1 or 2")

	bomb := bytes.NewBuffer(withLength(file[:headerBytes], 1<<22))
	packer := gzip.NewWriter(bomb)
	if _, err := packer.Write(make([]byte, 1<<22)); errors.Join(err, packer.Close()) != nil {
		t.Fatal(err)
	}
	expectMalformed(t, bomb, "packed more than 64 to 1")
}

func TestAReadersErrorIsNoVerdict(t *testing.T) {
	broken := errors.New("the disk is gone")
	for _, n := range []int{10, headerBytes + 10} {
		if _, err := Read(io.MultiReader(bytes.NewReader(sample.Pack()[:n]), iotest.ErrReader(broken))); !errors.Is(err, broken) {
			t.Errorf("after %d bytes: got %v", n, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample.Pack())
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Read(bytes.NewReader(data))
		if _, malformed := errors.AsType[Malformed](err); err != nil && !malformed {
			t.Errorf("got %v", err)
		}
		if len(file.Body) > maxRatio*len(data) {
			t.Errorf("%d bytes became %d", len(data), len(file.Body))
		}
	})
}
