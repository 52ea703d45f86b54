package decode

import (
	"errors"
	"fmt"
	"io"

	"google.golang.org/protobuf/encoding/protowire"
)

var (
	errCut     = errors.New("the file is cut short, or is not an ONNX model")
	errDamaged = errors.New("the file is damaged, or is not an ONNX model")
	errCrowded = fmt.Errorf("a message is over the limit of %d fields", MaxFields)
)

// field is one field of a protobuf message. Its slices point into the message.
type field struct {
	id     protowire.Number
	wire   protowire.Type
	number int64  // the value of a varint
	bytes  []byte // the encoded value, without any length prefix
	whole  []byte // the field with its tag
}

func (f field) is(id protowire.Number, wire protowire.Type) bool { return f.id == id && f.wire == wire }

// walk visits the fields of a message in order, until visit fails.
func walk(message []byte, visit func(field) error) error {
	for count := 0; len(message) > 0; count++ {
		if count == MaxFields {
			return errCrowded
		}
		id, wire, tag := protowire.ConsumeTag(message)
		if tag < 0 {
			return wireError(tag)
		}
		if wire == protowire.StartGroupType {
			return errDamaged // ONNX has no groups
		}
		n := protowire.ConsumeFieldValue(id, wire, message[tag:])
		if n < 0 {
			return wireError(n)
		}
		f := field{id: id, wire: wire, bytes: message[tag : tag+n], whole: message[:tag+n]}
		switch wire {
		case protowire.VarintType:
			v, _ := protowire.ConsumeVarint(f.bytes)
			f.number = int64(v)
		case protowire.BytesType:
			f.bytes, _ = protowire.ConsumeBytes(f.bytes)
		}
		if err := visit(f); err != nil {
			return err
		}
		message = message[tag+n:]
	}
	return nil
}

// last follows a path of fields through nested messages, taking the last of each as protobuf
// does. It returns the zero field where the path ends early.
func last(message []byte, path ...protowire.Number) (field, error) {
	found := field{bytes: message}
	for _, id := range path {
		message, found = found.bytes, field{}
		err := walk(message, func(f field) error {
			if f.id == id {
				found = f
			}
			return nil
		})
		if err != nil {
			return field{}, err
		}
	}
	return found, nil
}

// varints visits a run of varints, until visit fails.
func varints(data []byte, visit func(uint64) error) error {
	for len(data) > 0 {
		v, n := protowire.ConsumeVarint(data)
		if n < 0 {
			return wireError(n)
		}
		if err := visit(v); err != nil {
			return err
		}
		data = data[n:]
	}
	return nil
}

func wireError(code int) error {
	if errors.Is(protowire.ParseError(code), io.ErrUnexpectedEOF) {
		return errCut
	}
	return errDamaged
}
