package engine

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/network"
)

// chain is a network of dense layers with one output, and a box of the given radius around 0.
func chain(seed uint64, f relax.Kind, radius float64, widths ...int) Problem {
	r, g := rand.New(rand.NewPCG(seed, 3)), &graph.Graph{Inputs: widths[0]}
	values := graph.Span(0, g.Inputs)
	for _, width := range widths[1:] {
		values = g.Add(graph.Dense(randomWeights(r, width*len(values), len(values)), values, randomWeights(r, width, 16)))
		values = g.Add(&graph.Apply{F: relax.Func{Kind: f}, In: values})
	}
	g.Outputs = g.Add(graph.Dense(randomWeights(r, len(values), len(values)), values, []float64{0}))
	return Problem{
		Networks: []*network.Network{networkOf(g)},
		Regions:  []Region{{Lower: slices.Repeat([]float64{-radius}, g.Inputs), Upper: slices.Repeat([]float64{radius}, g.Inputs)}},
	}
}

func networkOf(g *graph.Graph) *network.Network {
	return (*network.Network)(graph.NewModel(g, []graph.Port{{Shape: []int{g.Inputs}}}, []graph.Port{{Shape: []int{len(g.Outputs)}}}))
}

// certified is a problem that holds by a small margin, with its certificate.
type certified struct {
	Problem
	level, top  float64 // the output that cannot be reached, and one that can
	certificate []byte
}

func certifyNarrowly(t testing.TB, p Problem, margin float64) certified {
	t.Helper()
	centre, top := highest(t, p)
	for ; ; margin *= 2 { // the attack may have missed the peak
		c := certified{level: top + margin*(top-centre), top: top}
		c.Problem = reaching(p, c.level)
		result, err := Verify(t.Context(), c.Problem, Options{Certify: true, Threads: 1})
		if result.Verdict == Sat {
			continue
		}
		if err != nil || result.Certificate == nil {
			t.Fatalf("got %v and no certificate: %s, %v", result.Verdict, result.Uncertified, err)
		}
		c.certificate = result.Certificate
		return c
	}
}

// searches gives problems that need a search on inputs, on neurons, and on both with curves.
func searches(seed uint64) map[string]Problem {
	return map[string]Problem{
		"inputs":  chain(seed, relax.ReLU, 1, 3, 16, 16, 16),
		"neurons": chain(seed, relax.ReLU, 0.3, 60, 10, 10, 10),
		"shallow": chain(seed, relax.ReLU, 1, 40, 18),
		"curves":  chain(seed, relax.Tanh, 0.6, 4, 6, 6),
	}
}

// takenApart returns a certificate without the blocks of its proof, and those blocks.
func takenApart(t testing.TB, certificate []byte) (head record.File, blocks []byte) {
	t.Helper()
	head, err := record.Read(bytes.NewReader(certificate))
	if err != nil {
		t.Fatal(err)
	}
	length, n := binary.Uvarint(head.Body)
	head.Body, blocks = head.Body[:n+int(length)], head.Body[n+int(length):]
	return head, blocks
}

func blocksOf(t testing.TB, certificate []byte) []byte {
	t.Helper()
	_, blocks := takenApart(t, certificate)
	return blocks
}

// withBlocks checks a certificate with other blocks.
func (c certified) withBlocks(t *testing.T, blocks []byte) error {
	t.Helper()
	file, _ := takenApart(t, c.certificate)
	file.Body = slices.Concat(file.Body, blocks)
	_, err := Check(t.Context(), c.Problem, bytes.NewReader(file.Pack()))
	return err
}

// transplanted checks the block of another problem's proof under a true statement of p, as a forger would present it.
func transplanted(t testing.TB, p Problem, block []byte) error {
	t.Helper()
	query, err := prepare.New(p.internal())
	if err != nil {
		t.Fatal(err)
	}
	stated := &match.Statement{Parts: []match.Part{{Graph: query.Graph}}}
	for id, c := range spec.Cases(query.Regions) {
		stated.Regions, stated.RegionOf = append(stated.Regions, claim.Box(c.Box)), append(stated.RegionOf, id)
		part, atom := &stated.Parts[0], match.Atom{Output: int(c.Goal[0].Row), Offset: c.Goal[0].Offset}
		part.Cases, part.Atoms = append(part.Cases, id), append(part.Atoms, []match.Atom{atom})
	}
	var file record.File
	file.Body, file.Weights = record.WriteStatement(stated, query.Inputs)
	file.Body = append(file.Body, block...)
	_, err = Check(t.Context(), p, bytes.NewReader(file.Pack()))
	return err
}

// inFormat1 checks a proof of that format under the digests of p.
func inFormat1(ctx context.Context, p Problem, body []byte) (Arithmetic, error) {
	return p.checkFormat1(ctx, record.File{Binding: new(record.Bind(p.stated())), Body: body})
}

func forged(ctx context.Context, p Problem, body []byte) error {
	_, err := inFormat1(ctx, p, body)
	return err
}

func expectValid(t *testing.T, p Problem, certificate []byte, want Arithmetic) {
	t.Helper()
	if got, err := Check(t.Context(), p, bytes.NewReader(certificate)); got != want || err != nil {
		t.Errorf("got %q and %v, want a proof for %q", got, err, want)
	}
}

func expectRejected(t *testing.T, p Problem, certificate []byte) {
	t.Helper()
	_, err := Check(t.Context(), p, bytes.NewReader(certificate))
	expectRejection(t, err, "")
}

func expectRejection(t *testing.T, err error, want string) {
	t.Helper()
	if r, ok := errors.AsType[*Rejection](err); !ok || !strings.Contains(r.Reason, want) {
		t.Errorf("got %v, want a rejection with %q", err, want)
	}
}

// violated applies a change by ever larger amounts, until the result has a witness.
func violated(t *testing.T, change func(amount float64) Problem) Problem {
	t.Helper()
	for amount := 0.02; amount < 1e3; amount *= 1.5 {
		p := change(amount)
		if _, top := highest(t, p); top > p.Regions[0].Cases[0][0].Const {
			return p
		}
	}
	t.Fatal("the change never violates the property")
	return Problem{}
}

// withWeight adds to one weight of the last layer, that of a neuron which is far from 0 at some corner.
func withWeight(p Problem, amount float64) Problem {
	g := (*graph.Model)(p.Networks[0]).Graph().Rewritten()
	last := g.Layers[len(g.Layers)-1].(*graph.Affine)
	values, cols := graph.Eval[float64](g, p.Regions[0].Upper), last.Blocks[0].Cols
	largest := slices.MaxFunc(cols, func(a, b graph.Value) int { return int(1e6 * (values[a] - values[b])) })
	weights := slices.Clone(last.Blocks[0].W.Data())
	weights[slices.Index(cols, largest)] += amount
	g.Layers[len(g.Layers)-1] = graph.Dense(weights, cols, last.Bias)
	p.Networks = []*network.Network{networkOf(g)}
	return p
}

func withWiderBox(p Problem, amount float64) Problem {
	r := p.Regions[0]
	radius := r.Upper[0] * (1 + amount)
	r.Lower, r.Upper = slices.Repeat([]float64{-radius}, len(r.Lower)), slices.Repeat([]float64{radius}, len(r.Lower))
	p.Regions = []Region{r}
	return p
}

func seedsOfCertificates() uint64 {
	if testing.Short() {
		return 1
	}
	return 4
}

func TestCertificatesProveNothingFalse(t *testing.T) {
	for seed := range seedsOfCertificates() {
		for name, p := range searches(seed) {
			t.Run(name, func(t *testing.T) {
				c := certifyNarrowly(t, p, 0.02)
				if _, err := Check(t.Context(), c.Problem, bytes.NewReader(c.certificate)); err != nil {
					t.Fatalf("seed %d: %v", seed, err)
				}
				for _, other := range []struct {
					Problem
					differs string
				}{
					{violated(t, func(amount float64) Problem { return withWeight(c.Problem, amount) }), "another model"},
					{violated(t, func(amount float64) Problem { return withWiderBox(c.Problem, amount) }), "another query"},
					{reaching(p, c.top-1e-9), "another query"},
				} {
					_, err := Check(t.Context(), other.Problem, bytes.NewReader(c.certificate))
					expectRejection(t, err, other.differs)
					expectRejection(t, transplanted(t, other.Problem, blocksOf(t, c.certificate)), "case 0 still open")
				}
			})
		}
	}
}

// A later loader may compute a weight a little differently, as that of an interpolation.
func TestACertificateOutlastsASlightChangeOfAWeight(t *testing.T) {
	c := certifyNarrowly(t, chain(0, relax.ReLU, 1, 3, 16, 16), 0.1)
	if _, err := Check(t.Context(), withWeight(c.Problem, 1e-7), bytes.NewReader(c.certificate)); err != nil {
		t.Error(err)
	}
}

func TestEveryLeafIsNeeded(t *testing.T) {
	for name, p := range searches(1) {
		if name == "curves" && testing.Short() {
			continue
		}
		t.Run(name, func(t *testing.T) {
			c := certifyNarrowly(t, p, 0.005)
			parsed := parseProof(blocksOf(t, c.certificate))
			if err := c.withBlocks(t, parsed.bytes()); err != nil {
				t.Fatalf("written again unchanged: %v", err)
			}
			checkWith := func(leaf *piece, steps ...*piece) error {
				defer func(own []*piece) { leaf.parts = own }(leaf.parts)
				leaf.parts = steps
				return c.withBlocks(t, parsed.bytes())
			}
			leaves, tried := parsed.leaves(), 0
			rand.New(rand.NewPCG(1, 2)).Shuffle(len(leaves), func(i, j int) { leaves[i], leaves[j] = leaves[j], leaves[i] })
			for i := 0; i < len(leaves) && tried < 10; i++ {
				// In float64 the checker may close a piece that the solver had to split, and then reads no further.
				if noStep := (&piece{raw: []byte{99}}); checkWith(leaves[i], noStep) != nil {
					expectRejection(t, checkWith(leaves[i]), "case 0 still open")
					tried++
				}
			}
			if tried < max(2, min(len(leaves), 10)) {
				t.Errorf("the checker reads only %d of %d leaves", tried, len(leaves))
			}
		})
	}
}

func TestAnchoredCutsAreRecorded(t *testing.T) {
	for _, name := range []string{"neurons", "shallow"} {
		c := certifyNarrowly(t, searches(1)[name], 0.005)
		parsed := parseProof(blocksOf(t, c.certificate))
		if parsed.blankCuts() == 0 {
			t.Fatalf("%s: the proof has no cut", name)
		}
		expectRejection(t, c.withBlocks(t, parsed.bytes()), "case 0 still open")
	}
}

func TestEveryCaseNeedsAProof(t *testing.T) {
	c := certifyNarrowly(t, searches(0)["shallow"], 0.1)
	more := c.Problem
	more.Regions = slices.Concat(c.Regions, reaching(c.Problem, c.top-1).Regions)
	_, err := Check(t.Context(), more, bytes.NewReader(c.certificate))
	expectRejection(t, err, "none of its cases covers case 1")
	expectRejection(t, transplanted(t, more, blocksOf(t, c.certificate)), "case 1 still open")
	expectRejection(t, forged(t.Context(), c.Problem, nil), "no part has refuted case 0")
}

// These reach receptive fields, rationed sweeps, and the search that takes one box at a time.
func TestCertificatesOfResidualNetworks(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	for name, p := range map[string]Problem{
		"many inputs": residualNetwork(channels*side*side, 1, 0.002),
		"few inputs":  residualNetwork(3, 2, 0.02),
	} {
		c := certifyNarrowly(t, p, 0.25)
		if _, err := Check(t.Context(), c.Problem, bytes.NewReader(c.certificate)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		expectRejection(t, transplanted(t, reaching(p, c.top-1e-9), blocksOf(t, c.certificate)), "still open")
	}
}

// inSets confines all inputs of a problem on [-1, 1] to sets that grow with size.
var inSets = map[string]func(p *Problem, inputs []int, size float64){
	"diamond": func(p *Problem, inputs []int, size float64) {
		p.Balls = []Ball{{Norm: 1, Inputs: inputs, Centre: make([]float64, len(inputs)), Radius: 1.2 * size}}
	},
	"disc": func(p *Problem, inputs []int, size float64) {
		centre, scale := slices.Repeat([]float64{0.5}, len(inputs)), slices.Repeat([]float64{2}, len(inputs))
		p.Balls = []Ball{{Norm: 2, Inputs: inputs, Centre: centre, Scale: scale, Radius: 0.3 * size}}
	},
	"one-hot": func(p *Problem, inputs []int, size float64) {
		p.Choices = nil
		for feature := range slices.Chunk(inputs, 3) {
			choice := Choice{Inputs: feature}
			for hot := range feature {
				option := Option{make([]float64, len(feature)), make([]float64, len(feature))}
				option.Lower[hot], option.Upper[hot] = 1.5-size, 0.5
				choice.Options = append(choice.Options, option)
			}
			p.Choices = append(p.Choices, choice)
		}
	},
}

func TestCertificatesInBallsAndChoices(t *testing.T) {
	for name, confine := range inSets {
		for seed := range seedsOfCertificates() {
			for _, n := range []int{3, 9} {
				p, inputs := chain(seed, relax.ReLU, 1, n, 6, 6), make([]int, n)
				for i := range inputs {
					inputs[i] = i
				}
				confine(&p, inputs, 1)
				level, certificate := lowestCertified(t, p)
				p = reaching(p, level)
				if _, err := Check(t.Context(), p, bytes.NewReader(certificate)); err != nil {
					t.Fatalf("%s, seed %d, %d inputs: %v", name, seed, n, err)
				}
				confine(&p, inputs, 3)
				if result, _ := Verify(t.Context(), p, Options{}); result.Verdict == Sat {
					expectRejection(t, transplanted(t, p, blocksOf(t, certificate)), "at byte")
				} else if n > 3 {
					t.Errorf("%s, seed %d, %d inputs: the larger set has no witness", name, seed, n)
				}
			}
		}
	}
}

// lowestCertified returns a level a little above the output's peak, and the certificate that it is not reached.
func lowestCertified(t *testing.T, p Problem) (level float64, certificate []byte) {
	t.Helper()
	for level = -8; ; {
		result, err := Verify(t.Context(), reaching(p, level), Options{Certify: true, Threads: 1})
		if result.Verdict == Sat {
			level = result.Outputs[0] + 0.01
			continue
		}
		if err != nil || result.Certificate == nil {
			t.Fatalf("got %v and no certificate: %s, %v", result.Verdict, result.Uncertified, err)
		}
		return level, result.Certificate
	}
}

func TestNoCertificateSaysWhy(t *testing.T) {
	relu := kinked(1, 0).Networks[0] // which is claimed to fall somewhere between two points
	falls := Case{{Linear: sumOf(0, Term{1, Input(0)}, Term{-1, Input(1)})}, {Linear: sumOf(0, Term{-1, Output(0)}, Term{1, Output(1)}), Strict: true}}
	p := Problem{Networks: []*network.Network{relu, relu}, Regions: cube(2, -1, 1, falls)}
	result, err := Verify(t.Context(), p, Options{Certify: true})
	if err != nil || result.Verdict != Unsat || result.Certificate != nil || !strings.Contains(result.Uncertified, "mean value") {
		t.Errorf("got %v, %d bytes, %q, %v; want unsat with no certificate", result.Verdict, len(result.Certificate), result.Uncertified, err)
	}
	if result, _ := Verify(t.Context(), wellFormed(), Options{}); result.Certificate != nil || result.Uncertified != "" {
		t.Error("a run that asks for no certificate speaks of one")
	}
}

// No bound that allows for rounding shows that 1 is not above 1.
func TestIntervalsRefuteACaseThatHasNoProof(t *testing.T) {
	tie := func(strict bool) Problem {
		p := wellFormed()
		p.Regions[0].Cases = []Case{{{Linear: Linear{Terms: []Term{{-1, Output(0)}}, Const: 1}, Strict: strict}}}
		return p
	}
	var empty record.File
	empty.Body, _ = record.WriteStatement(&match.Statement{}, 2)
	expectValid(t, tie(true), empty.Pack(), Machine)
	_, err := Check(t.Context(), tie(false), bytes.NewReader(empty.Pack()))
	expectRejection(t, err, "case 0")
}

func TestNetworksThatFeedEachOtherHaveACertificate(t *testing.T) {
	fed := chain(0, relax.ReLU, 1, 1, 6)
	fed.Networks = append(fed.Networks, chain(1, relax.ReLU, 1, 1, 6).Networks[0])
	fed.Feeds = []Feed{{Output: 1, Input: 0}} // so the second network runs first
	fed.Regions = []Region{{Lower: []float64{-100, -1}, Upper: []float64{100, 1}}}
	level, certificate := lowestCertified(t, fed)
	expectValid(t, reaching(fed, level), certificate, Machine)
	fed.Feeds = nil
	_, err := Check(t.Context(), reaching(fed, level), bytes.NewReader(certificate))
	expectRejection(t, err, "made for another")
}

// Rounding may move the argument of a step. A statistical proof allows for that on a graph of its own.
func TestAStatisticalProofHasACertificateForTheReals(t *testing.T) {
	for name, f := range map[string]relax.Kind{"curve": relax.Tanh, "step": relax.Floor} {
		p := reaches(4.5, -1, 1, func(s scalar) graph.Value {
			argument := s.rounded(s.apply(relax.Exp, s.rounded(s.line(0.3, 0, 0.1))))
			return s.rounded(s.line(3, s.rounded(s.apply(f, argument)), 0.1))
		})
		result, err := Verify(t.Context(), p, Options{Certify: true, Method: AlphaCROWN})
		if err != nil || result.Arithmetic != Statistical || result.Certificate == nil || result.Uncertified != "" {
			t.Fatalf("%s: got %v for %q, and no certificate: %s, %v", name, result.Verdict, result.Arithmetic, result.Uncertified, err)
		}
		expectValid(t, p, result.Certificate, Real)
	}
}

func TestCheckEndsWithItsContext(t *testing.T) {
	c := certifyNarrowly(t, searches(0)["shallow"], 0.1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Check(ctx, c.Problem, bytes.NewReader(c.certificate)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// The problems have witnesses, so every proof must be rejected. The seeds prove slightly weaker claims.
func FuzzProof(f *testing.F) {
	var problems []Problem
	for i, p := range []Problem{
		chain(1, relax.ReLU, 1, 2, 5, 5), chain(1, relax.ReLU, 0.5, 50, 5, 5), chain(2, relax.Sigmoid, 2, 2, 3, 3),
	} {
		c := certifyNarrowly(f, p, 0.01)
		problems = append(problems, reaching(p, c.top-1e-9))
		f.Add(uint8(i), blocksOf(f, c.certificate))
	}
	f.Fuzz(func(t *testing.T, which uint8, body []byte) {
		expectRejection(t, transplanted(t, problems[int(which)%len(problems)], body), "at byte")
	})
}
