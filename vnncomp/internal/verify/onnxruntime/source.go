//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package onnxruntime

import (
	"context"
	"errors"
	"io"
	"math"
	"os"

	"google.golang.org/protobuf/encoding/protowire"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/common/textfile"
)

// source finds a model's file. Its contents are nil where the library can read the file as it is.
func source(m Model) (path string, contents []byte, err error) {
	path, err = suite.Locate(m.Path)
	if err != nil {
		return "", nil, err
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", nil, errors.New("it is not a regular file, so it cannot be read again")
	}
	stream, err := textfile.Open(context.Background(), path)
	if err != nil {
		return "", nil, err
	}
	defer stream.Close()
	if gzipped := stream.Size < 0; !gzipped && len(m.Hidden) == 0 {
		return path, nil, nil
	}
	contents, err = io.ReadAll(io.LimitReader(stream.Reader(), math.MaxInt32)) // the most that protobuf allows
	for _, name := range m.Hidden {
		contents = appendOutput(contents, name)
	}
	return path, contents, err
}

// appendOutput makes a tensor an output of an encoded model. It appends a second graph that has
// only this output, and which protobuf merges into the first.
func appendOutput(model []byte, name string) []byte {
	const graphField, outputField, nameField = 7, 12, 1
	message := []byte(name)
	for _, field := range []protowire.Number{nameField, outputField, graphField} {
		message = protowire.AppendBytes(protowire.AppendTag(nil, field, protowire.BytesType), message)
	}
	return append(model, message...)
}
