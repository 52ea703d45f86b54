package perturb

import (
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// builder makes the graph from the parameters to a network's inputs. Values that are computed alike are one value,
// so a change of brightness has two ReLUs for each shade, and not for each pixel.
type builder struct {
	Picture
	graph  *graph.Graph
	inputs map[string]graph.Value // by the parameter's name
	scale  float64                // bounds the magnitude of the picture's values and of its clipping range
}

// slack bounds the relative error of a few operations in float64, on numbers that may stand for decimals.
const slack = 0x1p-48

func newBuilder(picture Picture, parameters []Parameter) *builder {
	b := &builder{Picture: picture, graph: &graph.Graph{Inputs: len(parameters)}, inputs: map[string]graph.Value{}}
	for i, p := range parameters {
		b.inputs[p.Name] = graph.Value(i)
	}
	for _, v := range slices.Concat(picture.Values, picture.Clip) {
		b.scale = max(b.scale, math.Abs(v))
	}
	return b
}

// build returns the graph, which has that many outputs in that format.
func (b *builder) build(limits Limits, outputs int, format graph.Format) (*graph.Graph, error) {
	original := make([]sum, len(b.Values))
	for i, v := range b.Values {
		original[i] = sum{bias: v, err: slack * b.scale}
	}
	values := slices.Clone(original)
	if limits.Shift > 0 || limits.Rotation > 0 {
		var err error
		if values, err = b.resample(limits); err != nil {
			return nil, err
		}
	}
	if limits.Contrast > 0 || limits.Brightness > 0 { // sampling alone cannot leave the range
		values = b.clip(b.adjust(values, limits))
	}
	batch := slices.Concat(values, slices.Repeat(original, outputs/len(original)-1))
	exact := b.affine(b.normalise(batch), slack)
	b.graph.SetRounding(len(b.graph.Layers), graph.Rounding{Format: format, Result: &graph.Error{Relative: 1}})
	b.graph.Outputs = b.graph.Add(graph.Sum([]float64{1}, exact))
	return b.graph, nil
}

// adjust changes the contrast and the brightness.
func (b *builder) adjust(values []sum, limits Limits) []sum {
	adjusted := slices.Clone(values)
	if contrast, given := b.inputs["contrast"]; given {
		mean := 0.0
		for _, v := range b.Values {
			mean += v / float64(len(b.Values))
		}
		meanErr := slack * b.scale * float64(len(b.Values))
		distances := make([]sum, len(values))
		for i, v := range values {
			distances[i] = sum{v.terms, v.bias - mean, v.err + meanErr}
		}
		// Without sampling, each distance is a constant, and presolve makes these products linear.
		for i, change := range b.multiply(b.affine(distances, 0), slices.Repeat([]graph.Value{contrast}, len(values))) {
			adjusted[i] = adjusted[i].plus(1, change)
		}
	}
	if limits.Brightness > 0 {
		for i := range adjusted {
			adjusted[i] = adjusted[i].plus(1, b.inputs["brightness"])
		}
	}
	return adjusted
}

// clip uses that a value v is clipped to least + relu(v - least) - relu(v - most).
func (b *builder) clip(values []sum) []sum {
	if len(b.Clip) == 0 {
		return values
	}
	var excesses []sum
	for _, v := range values {
		for _, end := range b.Clip {
			excesses = append(excesses, sum{v.terms, v.bias - end, v.err + slack*b.scale})
		}
	}
	relus := b.apply(relax.ReLU, b.affine(excesses, 0))
	clipped := make([]sum, len(values))
	for i := range clipped {
		clipped[i] = sum{bias: b.Clip[0], err: slack * b.scale}.plus(1, relus[2*i]).plus(-1, relus[2*i+1])
	}
	return clipped
}

// normalise takes off the mean and divides by the deviation, in each picture of a batch. The weights get a
// relative error of up to slack.
func (b *builder) normalise(batch []sum) []sum {
	normal := make([]sum, len(batch))
	for k, v := range batch {
		mean, std := 0.0, 1.0
		if b.Mean != nil {
			mean = b.Mean[k%len(b.Mean)]
		}
		if b.Std != nil {
			std = b.Std[k%len(b.Std)]
		}
		normal[k] = sum{bias: (v.bias - mean) / std, err: 2 * (v.err + slack*(b.scale+math.Abs(mean))) / math.Abs(std)}
		for _, t := range v.terms {
			normal[k].terms = append(normal[k].terms, term{t.weight / std, t.value})
		}
	}
	return normal
}

// sum is an affine function of the graph's values, which is within err of the one that is meant.
type sum struct {
	terms     []term
	bias, err float64
}

type term struct {
	weight float64
	value  graph.Value
}

// plus returns the sum with one more term. It leaves s as it is.
func (s sum) plus(weight float64, value graph.Value) sum {
	if weight != 0 {
		s.terms = append(slices.Clip(s.terms), term{weight, value})
	}
	return s
}

// key is equal for equal sums.
func (s sum) key() string {
	key := binary.LittleEndian.AppendUint64(nil, math.Float64bits(s.bias))
	key = binary.LittleEndian.AppendUint64(key, math.Float64bits(s.err))
	for _, t := range s.terms {
		key = binary.LittleEndian.AppendUint64(key, math.Float64bits(t.weight))
		key = binary.LittleEndian.AppendUint32(key, uint32(t.value))
	}
	return string(key)
}

// affine adds a layer that computes some sums, whose weights have that relative error.
func (b *builder) affine(sums []sum, weightErr float64) []graph.Value {
	return addDistinct(b.graph, sums, sum.key, func(distinct []sum) graph.Layer {
		layer := &graph.Affine{WeightErr: weightErr}
		for row, s := range distinct {
			layer.Bias, layer.BiasErr = append(layer.Bias, s.bias), append(layer.BiasErr, s.err)
			for _, t := range s.terms {
				layer.Entries = append(layer.Entries, graph.Entry{Row: int32(row), Col: t.value, W: t.weight})
			}
		}
		if slices.Max(layer.BiasErr) == 0 {
			layer.BiasErr = nil
		}
		return layer
	})
}

// apply adds a layer that computes a function of some values.
func (b *builder) apply(kind relax.Kind, values []graph.Value) []graph.Value {
	return addDistinct(b.graph, values, func(v graph.Value) graph.Value { return v }, func(distinct []graph.Value) graph.Layer {
		return &graph.Apply{F: relax.Func{Kind: kind}, In: distinct}
	})
}

// multiply adds a layer that multiplies two lists of values, element by element.
func (b *builder) multiply(first, second []graph.Value) []graph.Value {
	type pair [2]graph.Value
	pairs := make([]pair, len(first))
	for i := range pairs {
		pairs[i] = pair{first[i], second[i]}
	}
	return addDistinct(b.graph, pairs, func(p pair) pair { return p }, func(distinct []pair) graph.Layer {
		layer := &graph.Product{}
		for _, p := range distinct {
			layer.A, layer.B = append(layer.A, p[0]), append(layer.B, p[1])
		}
		return layer
	})
}

// addDistinct adds a layer with one result for each different key among some items, and returns each item's result.
func addDistinct[T any, K comparable](g *graph.Graph, items []T, key func(T) K, layerOf func(distinct []T) graph.Layer) []graph.Value {
	var distinct []T
	known, results := map[K]graph.Value{}, make([]graph.Value, len(items))
	for i, item := range items {
		k := key(item)
		if _, seen := known[k]; !seen {
			known[k], distinct = graph.Value(g.Len()+len(distinct)), append(distinct, item)
		}
		results[i] = known[k]
	}
	if len(distinct) > 0 {
		g.Add(layerOf(distinct))
	}
	return results
}
