package device

import (
	"encoding/binary"
	"math"
	"slices"
	"unsafe"

	"deepmip/engine/internal/bound"
)

// A warm start has thousands of numbers, and a GPU bounds a node faster than a core could convert them. So the kernels
// read and write its bytes as they are: see nodes.cl. In a result they follow a multiplier for each unstable neuron.

// useStarts makes the nodes of a batch have warm starts, given the slot of each row and the number of slots.
func (b *batch) useStarts(slots []int32, count int) {
	b.slots, b.slotCount = slots, count
	b.Slots, b.SlotWords = int32(len(b.sent)), int32(roundUp(count, 4)/4)
	for _, row := range b.unstable {
		b.sent = append(b.sent, uint32(slots[row]))
	}
	bytesOfSlot := int32(1)
	if len(b.forms) > 0 {
		bytesOfSlot += 2
	}
	if len(b.forms) > 0 && b.coarse {
		bytesOfSlot += 2
	}
	b.StartWords = b.Unstable + bytesOfSlot*b.SlotWords
}

func bytesOf(words []uint32) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(words))), 4*len(words))
}

func (b *batch) addBytes(bytes []byte) int32 {
	at := len(b.sent)
	b.sent = append(b.sent, make(image, roundUp(len(bytes), 4)/4)...)
	copy(bytesOf(b.sent[at:]), bytes)
	return int32(at)
}

func (b *batch) addStart(to *node, start *bound.WarmStart) {
	to.Alphas, to.Cuts = b.addBytes(start.Alpha), -1
	if start.Cuts != nil {
		to.Cuts = b.addBytes(start.Cuts)
	}
	to.Betas.At = int32(len(b.sent))
	for _, beta := range start.Beta {
		if i := b.number[beta.Row]; i >= 0 {
			b.sent, to.Betas.Count = append(b.sent, uint32(i), math.Float32bits(beta.Value)), to.Betas.Count+1
		}
	}
}

// warmStart is a lane's relaxation. The slots of neurons that are not in view have any values.
func (b *batch) warmStart(r result) bound.WarmStart {
	start := bound.WarmStart{Alpha: slices.Clone(bytesOf(r.start[b.Unstable:])[:b.slotCount]), Mix: r.weights()}
	if len(b.forms) > 0 {
		start.Cuts = slices.Clone(bytesOf(r.start[b.Unstable+b.SlotWords:])[:2*b.slotCount])
	}
	for i, word := range r.start[:b.Unstable] {
		if beta := math.Float32frombits(word); word != 0 && (beta < 0 || beta > 0) {
			start.Beta = append(start.Beta, bound.Beta{Row: b.unstable[i], Value: beta})
		}
	}
	return start
}

// code is that of a row's cut, while a certificate is being recorded.
func (b *batch) code(r result, row int32) uint16 {
	return binary.NativeEndian.Uint16(bytesOf(r.start[b.Unstable+3*b.SlotWords:])[2*b.slots[row]:])
}

// weights are those of the atoms of a lane's goal.
func (r result) weights() []float64 {
	weights := make([]float64, len(r.mix))
	for i, word := range r.mix {
		weights[i] = float64(math.Float32frombits(word))
	}
	return weights
}
