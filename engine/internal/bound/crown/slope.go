package crown

// Slope is that of the line which stood for a ReLU in one lane of the last Backward, held to [0, 1].
func (b *Batch[T]) Slope(row int32, lane int) T {
	at := int(row)*Lanes + lane
	slope := b.V[at] / b.coef[at]
	if b.coef[at] == 0 {
		slope = b.Hi[at] / (b.Hi[at] - b.Lo[at])
	}
	if slope > 0 {
		return min(slope, 1)
	}
	return 0 // for a NaN too
}
