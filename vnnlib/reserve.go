package vnnlib

import (
	"errors"
	"fmt"
	"runtime/debug"
	"unsafe"
)

// The arrays of a large query are allocated at their final size, which is estimated from the part of the text that has
// been read. Growing them step by step would take twice their memory, and could pass the memory limit without warning.

// reserve makes room in the arrays that are nearly full.
func (p *parser) reserve() (err error) {
	if p.nodes, err = reserved(p, p.nodes); err != nil {
		return err
	}
	p.literals, err = reserved(p, p.literals)
	return err
}

func reserved[T any](p *parser, list []T) ([]T, error) {
	const large, spare, mostGrowth = 1 << 17, 1 << 14, 8
	if len(list) < large || cap(list)-len(list) >= spare {
		return list, nil
	}
	expected := int(float64(len(list)) * min(float64(len(p.text))/float64(p.at), mostGrowth))
	if expected <= cap(list) {
		return list, nil
	}
	room := expected + expected/32 + 2*spare
	if err := p.afford(room * int(unsafe.Sizeof(list[0]))); err != nil {
		return nil, err
	}
	return append(make([]T, 0, room), list...), nil
}

// afford returns an error if the query and that many more bytes would pass the Go runtime's memory limit.
func (p *parser) afford(bytes int) error {
	const slight = 4 << 20
	need := int64(bytes + len(p.text) + cap(p.nodes)*int(unsafe.Sizeof(node(0))) + cap(p.literals)*int(unsafe.Sizeof(literal{})))
	if need <= slight {
		return nil
	}
	if limit := debug.SetMemoryLimit(-1); need > limit {
		return fmt.Errorf("%s: the query needs %d MiB of memory, where the memory limit leaves %d MiB: %w", p.file, need>>20, limit>>20, errors.ErrUnsupported)
	}
	return nil
}
