package perturb

import (
	"math"
	"math/cmplx"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/network"
)

// reference changes a picture in the textbook's way, and shares no code with the package.
func reference(p Picture, parameters map[string]float64) []float64 {
	channels, mean, outside := len(p.Values)/(p.Height*p.Width), 0.0, 0.0
	for _, v := range p.Values {
		mean += v / float64(len(p.Values))
	}
	if p.Clip != nil {
		outside = p.Clip[0]
	}
	strides := [3]int{p.Width, 1, p.Height * p.Width}
	if p.Interleaved {
		strides = [3]int{p.Width * channels, channels, 1}
	}
	middle := complex(float64(p.Width-1)/2, float64(p.Height-1)/2)
	changed := make([]float64, len(p.Values))
	for k := range changed {
		row, column, channel := k/channels/p.Width, k/channels%p.Width, k%channels
		// With rows running down, multiplying by e^(iθ) turns clockwise, which undoes the rotation.
		source := middle + (complex(float64(column), float64(row))-middle)*cmplx.Rect(1, parameters["rotation"]*math.Pi/180) -
			complex(parameters["shift_x"], parameters["shift_y"])
		v := 0.0
		for corner := range 4 {
			x, y := math.Floor(real(source))+float64(corner%2), math.Floor(imag(source))+float64(corner/2)
			neighbour := outside
			if 0 <= x && int(x) < p.Width && 0 <= y && int(y) < p.Height {
				neighbour = p.Values[int(y)*strides[0]+int(x)*strides[1]+channel*strides[2]]
			}
			v += neighbour * (1 - math.Abs(real(source)-x)) * (1 - math.Abs(imag(source)-y))
		}
		v = mean + (1+parameters["contrast"])*(v-mean) + parameters["brightness"]
		if p.Clip != nil {
			v = min(max(v, p.Clip[0]), p.Clip[1])
		}
		i := row*strides[0] + column*strides[1] + channel*strides[2]
		changed[i] = (v - p.Mean[i]) / p.Std[i]
	}
	return changed
}

func randomPicture(r *rand.Rand) Picture {
	p := Picture{Height: 2 + r.IntN(4), Width: 2 + r.IntN(4), Interleaved: r.IntN(2) == 0}
	p.Clip = [][]float64{nil, {0, 1}, {-0.5, 1}}[r.IntN(3)]
	for range p.Height * p.Width * (1 + 2*r.IntN(2)) {
		p.Values = append(p.Values, float64(r.IntN(2)*r.IntN(256))/255)
		p.Mean, p.Std = append(p.Mean, r.Float64()), append(p.Std, 0.5+r.Float64())
	}
	return p
}

func classifier(seed uint64, inputs int) *network.Network {
	return (*network.Network)(seeded.Model(seeded.New(seed, inputs, 1).Dense(6).ReLU().Dense(1).Done()))
}

func named(p *Perturbed, values []float64) map[string]float64 {
	parameters := map[string]float64{}
	for i, v := range values {
		parameters[p.Parameters[i].Name] = v
	}
	return parameters
}

// draw returns parameters within their limits, often at an end.
func draw(r *rand.Rand, p *Perturbed) (values []float64) {
	for _, parameter := range p.Parameters {
		values = append(values, parameter.Limit*min(max(2.4*r.Float64()-1.2, -1), 1))
	}
	return values
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestInputsAreThoseOfTheReference(t *testing.T) {
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 0))
		picture, kinds := randomPicture(r), 1+seed%15
		pick := func(bit uint64, limits ...float64) float64 {
			return float64(kinds>>bit&1) * limits[r.IntN(len(limits))]
		}
		limits := Limits{Shift: pick(0, 0.3, 1, 2.5, 9), Rotation: pick(1, 2, 30, 100, 180), Contrast: pick(2, 0.2, 2), Brightness: pick(3, 0.1, 1)}
		batch := 1 + r.IntN(2)
		p := must(New(classifier(seed, batch*len(picture.Values)), picture, limits))
		for range 40 {
			values := draw(r, p)
			got, want := must(p.Inputs(values)), slices.Concat(reference(picture, named(p, values)), reference(picture, nil))
			for i, x := range got {
				if math.Abs(x-want[i]) > 1e-6 || float64(float32(x)) != x {
					t.Fatalf("seed %d: at %v, input %d is %v, want %v", seed, named(p, values), i, x, want[i])
				}
			}
		}
	}
}

// A level a little below the greatest sampled output must be reached, and one a little above it must not.
func TestVerdictsAgreeWithDenseSampling(t *testing.T) {
	all := []Limits{{Brightness: 0.3}, {Contrast: 0.8}, {Rotation: 20}, {Shift: 1.2}, {Contrast: 0.5, Brightness: 0.2}, {Rotation: 10, Contrast: 0.3}}
	for seed := range uint64(4 * len(all)) {
		r := rand.New(rand.NewPCG(seed, 1))
		picture, limits := randomPicture(r), all[int(seed)%len(all)]
		net := classifier(seed, len(picture.Values))
		p := must(New(net, picture, limits))
		output := func(values []float64) float64 { return must(net.Eval(reference(picture, named(p, values))))[0] }
		greatest := math.Inf(-1)
		for range 2000 {
			greatest = max(greatest, output(draw(r, p)))
		}
		for level, want := range map[float64]engine.Verdict{greatest - 1e-3: engine.Sat, greatest + 0.1: engine.Unsat} {
			reached := engine.Case{{Linear: engine.Linear{Terms: []engine.Term{{Coef: -1, Var: engine.Output(0)}}, Const: level}}}
			got := must(engine.Verify(t.Context(), p.Problem(limits, []engine.Case{reached}, nil), engine.Options{Threads: 1}))
			if got.Verdict != want || want == engine.Sat && output(got.Inputs) < level {
				t.Errorf("seed %d, %+v: the level %v gives %+v, want %v", seed, limits, level, got, want)
			}
		}
	}
}

// The exact picture stays below 0.1 + 2⁻³⁰, but float32 rounds it to above that.
func TestProofCoversTheRoundingOfThePicture(t *testing.T) {
	identity := (*network.Network)(seeded.Model(&graph.Graph{Inputs: 1, Outputs: []graph.Value{0}}))
	limits := Limits{Brightness: 0x1p-40}
	p := must(New(identity, Picture{Height: 1, Width: 1, Values: []float64{0.1}}, limits))
	reached := engine.Case{{Linear: engine.Linear{Terms: []engine.Term{{Coef: -1, Var: engine.Output(0)}}, Const: 0.1 + 0x1p-30}}}
	problem := p.Problem(limits, []engine.Case{reached}, identity.Eval)
	for arithmetic, want := range map[engine.Arithmetic]engine.Verdict{engine.Real: engine.Unsat, engine.Either: engine.Sat, engine.Machine: engine.Sat} {
		if got := must(engine.Verify(t.Context(), problem, engine.Options{Threads: 1, Arithmetic: arithmetic})); got.Verdict != want {
			t.Errorf("%s: got %+v, want %v", arithmetic, got, want)
		}
	}
}

func TestPatchesCoverEveryPosition(t *testing.T) {
	picture := Picture{Height: 2, Width: 3, Values: make([]float64, 12), Interleaved: true}
	changed := engine.Region{Lower: picture.Values, Upper: slices.Repeat([]float64{1}, 12)}
	patches, regions, err := Patches(picture, 2, picture.Values, changed)
	if err != nil || !slices.Equal(patches, []Patch{{0, 0}, {0, 1}}) || !slices.Equal(regions[1].Upper, []float64{0, 0, 1, 1, 1, 1, 0, 0, 1, 1, 1, 1}) {
		t.Errorf("got %v, %v, %v", patches, regions, err)
	}
	if _, _, err := Patches(picture, 3, picture.Values, changed); err == nil {
		t.Error("a patch that is taller than the picture was accepted")
	}
}

func TestRefusals(t *testing.T) {
	good, bright := Picture{Height: 2, Width: 2, Values: []float64{0, 1, 1, 0}}, Limits{Brightness: 1}
	for want, c := range map[string]struct {
		Picture
		Limits
	}{
		"no change":         {good, Limits{}},
		"limit of contrast": {good, Limits{Contrast: math.NaN()}},
		"at most 180":       {good, Limits{Rotation: 200}},
		"make no picture":   {Picture{Height: 3, Width: 1, Values: good.Values}, bright},
		"clipping range":    {Picture{Height: 2, Width: 2, Values: good.Values, Clip: []float64{0, 0.5}}, bright},
		"1 means":           {Picture{Height: 2, Width: 2, Values: good.Values, Mean: []float64{0}}, bright},
		"with a multiple":   {Picture{Height: 1, Width: 3, Values: good.Values[:3]}, bright},
	} {
		if _, err := New(classifier(0, 4), c.Picture, c.Limits); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
