package instance

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"deepmip/engine/network"
	"deepmip/vnncomp/internal/half"
	"deepmip/vnncomp/internal/outfile"
	"deepmip/vnnlib"
)

// OutputName is the query's name for an output or an element of a hidden tensor.
func (in *Instance) OutputName(i int) string { return in.query.Name(vnnlib.Output, i) }

// WriteWitness writes a counterexample in the format of the query's version of VNN-LIB.
func (in *Instance) WriteWitness(w io.Writer, inputs, outputs []float64) error {
	return in.query.WriteWitness(w, inputs, outputs)
}

// WriteTensors writes a counterexample as one ONNX TensorProto for each declared tensor, in
// dir/NAME.pb. A tensor declared as real takes the model's type. Version 1 has X and Y.
func (in *Instance) WriteTensors(dir string, inputs, outputs []float64) error {
	if n, m := in.query.Size(); len(inputs) != n || len(outputs) != m {
		return fmt.Errorf("the query has %d inputs and %d outputs, not %d and %d", n, m, len(inputs), len(outputs))
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	write := func(declared []vnnlib.Tensor, actual []network.Tensor, values []float64) error {
		for i, t := range declared {
			if t.Type == "real" {
				t.Type = actual[i].Type
			}
			if err := outfile.Replace(filepath.Join(dir, t.Name+".pb"), tensorProto(t, values[t.First:][:t.Len()])); err != nil {
				return err
			}
		}
		return nil
	}
	for i, declared := range in.query.Networks {
		net := in.problem.Networks[i]
		if err := write(declared.Inputs, net.Inputs(), inputs); err != nil {
			return err
		}
		if err := write(slices.Concat(declared.Outputs, declared.Hidden), net.Outputs(), outputs); err != nil {
			return err
		}
	}
	return nil
}

// tensorProto encodes a tensor with its values as raw little-endian data.
func tensorProto(t vnnlib.Tensor, values []float64) []byte {
	const dimsField, typeField, nameField, rawField = 1, 2, 8, 9
	element := map[string]struct{ code, size uint64 }{
		"float32": {1, 4}, "uint8": {2, 1}, "int8": {3, 1}, "uint16": {4, 2}, "int16": {5, 2}, "int32": {6, 4},
		"int64": {7, 8}, "integer": {7, 8}, "bool": {9, 1}, "float16": {10, 2}, "float64": {11, 8},
		"uint32": {12, 4}, "uint64": {13, 8},
	}[t.Type]
	var raw, message []byte
	for _, v := range values {
		bits := uint64(int64(v))
		switch t.Type {
		case "float16":
			bits = uint64(half.Bits(v))
		case "float32":
			bits = uint64(math.Float32bits(float32(v)))
		case "float64":
			bits = math.Float64bits(v)
		}
		raw = binary.LittleEndian.AppendUint64(raw, bits)[:len(raw)+int(element.size)]
	}
	for _, d := range t.Shape {
		message = protowire.AppendVarint(protowire.AppendTag(message, dimsField, protowire.VarintType), uint64(max(d, 1)))
	}
	message = protowire.AppendVarint(protowire.AppendTag(message, typeField, protowire.VarintType), element.code)
	message = protowire.AppendString(protowire.AppendTag(message, nameField, protowire.BytesType), t.Name)
	return protowire.AppendBytes(protowire.AppendTag(message, rawField, protowire.BytesType), raw)
}
