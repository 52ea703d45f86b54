package instance

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"deepmip/engine/network"
	"deepmip/vnncomp/internal/common/half"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnnlib"
)

// OutputName is the query's name for an output or an element of a hidden tensor.
func (in *Instance) OutputName(i int) string { return in.query.Name(vnnlib.Output, i) }

// WriteWitness writes a counterexample in the format of the query's version of VNN-LIB.
func (in *Instance) WriteWitness(w io.Writer, inputs, outputs []float64) error {
	return in.query.WriteWitness(w, inputs, outputs)
}

// ReserveTensors prepares dir for WriteTensors. It refuses to replace a file that is no tensor of its
// name, and removes the tensors of an earlier witness, which would pass for this run's.
func (in *Instance) ReserveTensors(ctx context.Context, guard *outfile.Guard, dir string) error {
	var earlier outfile.Update
	for _, declared := range in.query.Networks {
		for _, t := range slices.Concat(declared.Inputs, declared.Outputs, declared.Hidden) {
			isOwn := func(path string) bool { return tensorName([]byte(outfile.Head(path))) == t.Name }
			if err := guard.ClaimOwn(ctx, "--serialise-assignments", tensorFile(dir, t), isOwn); err != nil {
				return err
			}
			earlier.Remove(tensorFile(dir, t))
		}
	}
	return earlier.Commit()
}

func tensorFile(dir string, t vnnlib.Tensor) string { return filepath.Join(dir, t.Name+".pb") }

// WriteTensors writes a counterexample as one ONNX TensorProto for each declared tensor, in
// dir/NAME.pb. A tensor declared as real takes the model's type. Version 1 has X and Y.
func (in *Instance) WriteTensors(dir string, inputs, outputs []float64) error {
	if n, m := in.query.Size(); len(inputs) != n || len(outputs) != m {
		return fmt.Errorf("the query has %d inputs and %d outputs, not %d and %d", n, m, len(inputs), len(outputs))
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	var update outfile.Update
	defer update.Discard()
	write := func(declared []vnnlib.Tensor, actual []network.Tensor, values []float64) error {
		for i, t := range declared {
			if t.Type == "real" {
				t.Type = actual[i].Type
			}
			if err := update.Write(tensorFile(dir, t), tensorProto(t, values[t.First:][:t.Len()])); err != nil {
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
	return update.Commit()
}

// The fields of a TensorProto.
const dimsField, typeField, nameField, rawField = 1, 2, 8, 9

// tensorName returns the name in a message that begins as those of tensorProto do, or else nothing.
func tensorName(message []byte) string {
	for {
		field, kind, length := protowire.ConsumeField(message)
		if length < 0 {
			return ""
		}
		if field == nameField && kind == protowire.BytesType {
			name, _ := protowire.ConsumeString(message[protowire.SizeTag(field):])
			return name
		}
		if field != dimsField && field != typeField {
			return ""
		}
		message = message[length:]
	}
}

// tensorProto encodes a tensor with its values as raw little-endian data.
func tensorProto(t vnnlib.Tensor, values []float64) []byte {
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
