package report

import (
	"fmt"
	"image/color"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"deepmip/vnncomp/internal/benchmark/score"
	"deepmip/vnncomp/internal/common/suite"
)

// maxSteps is the most points drawn of a curve. More would be closer than a printer's dots.
const maxSteps = 1000

// logTime is a time's place on an axis, which has no room for 0 nor for every power of ten.
// With plot.LogScale in its stead, gonum would leave a gap for the label above the plot.
func logTime(seconds float64) float64 { return math.Log10(min(max(seconds, 0.001), 1e8)) }

// colour returns the nth of Okabe and Ito's colours, which the colour-blind can tell apart.
func colour(n int) color.Color {
	palette := [...]uint32{0x0072B2, 0xD55E00, 0x009E73, 0xCC79A7, 0xE69F00, 0x56B4E9, 0x000000}
	rgb := palette[n%len(palette)]
	return color.RGBA{uint8(rgb >> 16), uint8(rgb >> 8), uint8(rgb), 0xFF}
}

// cactus plots how many instances each tool solves within a time for each.
func (r *Report) cactus(title string, benchmarks ...*score.Benchmark) figure {
	f := newFigure(title, "Instances solved", "Seconds for an instance", 520, 290)
	least, most, solved := math.Inf(1), math.Inf(-1), 1
	for rank, standing := range r.board.Ranking {
		times := solvedTimes(standing.Tool, benchmarks)
		if len(times) == 0 {
			continue
		}
		least, most, solved = min(least, times[0]), max(most, times[len(times)-1]), max(solved, len(times))
		curve := &plotter.Line{LineStyle: draw.LineStyle{Color: colour(rank), Width: 1.5}}
		if round := vg.Length(rank / 7); round > 0 { // the colours have run out
			curve.Dashes = []vg.Length{6 / round, 2}
		}
		for i, y := range times {
			if i%(len(times)/maxSteps+1) == 0 || i == len(times)-1 {
				curve.XYs = append(curve.XYs, plotter.XY{X: float64(i + 1), Y: y})
			}
		}
		end := dots(colour(rank), draw.CircleGlyph{})
		end.XYs = curve.XYs[len(curve.XYs)-1:]
		f.Add(curve, end)
		f.legend.Add(r.labels[standing.Tool], curve)
	}
	f.X.Min, f.X.Max, f.X.Tick.Marker = 0, float64(solved), countTicks(solved)
	timeAxis(&f.Y, least, most)
	return f
}

// solvedTimes returns the logTime of each instance that a tool solved, in rising order.
func solvedTimes(tool int, benchmarks []*score.Benchmark) []float64 {
	var times []float64
	for _, benchmark := range benchmarks {
		for _, in := range benchmark.Instances {
			if a := in.Answers[tool]; a.Solved() {
				times = append(times, logTime(a.Seconds))
			}
		}
	}
	slices.Sort(times)
	return times
}

// scatter plots the times of the pair of tools on the instances that both ran and either solved.
func (r *Report) scatter() figure {
	first, second := r.labels[r.pair[0]], r.labels[r.pair[1]]
	f := newFigure(first+" against "+second, first+", seconds", second+", seconds", 400, 310)
	var pairs [][2]*score.Answer
	least, most := math.Inf(1), math.Inf(-1)
	for in := range r.board.Instances {
		pair := [2]*score.Answer{in.Answers[r.pair[0]], in.Answers[r.pair[1]]}
		if pair[0] == nil || pair[1] == nil || !pair[0].Solved() && !pair[1].Solved() {
			continue
		}
		pairs = append(pairs, pair)
		for _, a := range pair {
			if a.Solved() {
				least, most = min(least, logTime(a.Seconds)), max(most, logTime(a.Seconds))
			}
		}
	}
	timeAxis(&f.X, least, most)
	low := f.X.Min
	edge := f.X.Max + (f.X.Max-low)/4
	ticks := append(decades(low, f.X.Max), plot.Tick{Value: edge, Label: "unsolved"})
	place := func(a *score.Answer) float64 {
		if a.Solved() {
			return logTime(a.Seconds)
		}
		return edge
	}
	unsat, sat := dots(colour(0), draw.RingGlyph{}), dots(colour(1), draw.CrossGlyph{})
	for _, pair := range pairs {
		series := unsat
		if slices.ContainsFunc(pair[:], func(a *score.Answer) bool { return a.Solved() && a.Class == suite.Sat }) {
			series = sat
		}
		series.XYs = append(series.XYs, plotter.XY{X: place(pair[0]), Y: place(pair[1])})
	}
	diagonal := &plotter.Line{XYs: plotter.XYs{{X: low, Y: low}, {X: edge, Y: edge}}, LineStyle: draw.LineStyle{Color: color.Gray{Y: 140}, Width: 0.7}}
	f.Add(diagonal, unsat, sat)
	f.legend.Add("unsat", unsat)
	f.legend.Add("sat", sat)
	for _, axis := range []*plot.Axis{&f.X, &f.Y} {
		axis.Min, axis.Max, axis.Tick.Marker = low, edge, ticks
	}
	return f
}

func dots(c color.Color, shape draw.GlyphDrawer) *plotter.Scatter {
	return &plotter.Scatter{GlyphStyle: draw.GlyphStyle{Color: c, Radius: 2.2, Shape: shape}}
}

// timeAxis labels an axis of logTimes in seconds, from and to a power of ten.
func timeAxis(axis *plot.Axis, least, most float64) {
	if least > most { // there are no times
		least, most = 0, 0
	}
	axis.Min = math.Floor(least)
	axis.Max = max(axis.Min+1, math.Ceil(most))
	axis.Tick.Marker = decades(axis.Min, axis.Max)
}

func decades(low, high float64) (ticks plot.ConstantTicks) {
	for power := low; power <= high; power++ {
		ticks = append(ticks, plot.Tick{Value: power, Label: strconv.FormatFloat(math.Pow10(int(power)), 'f', -1, 64)})
	}
	return ticks
}

// countTicks marks round whole numbers up to n.
func countTicks(n int) (ticks plot.ConstantTicks) {
	step := 1
	for i := 0; n/step > 7; i++ {
		step = step * [...]int{4, 5, 4}[i%3] / 2 // 1, 2, 5, 10, ...
	}
	for value := 0; value <= n; value += step {
		ticks = append(ticks, plot.Tick{Value: float64(value), Label: fmt.Sprint(value)})
	}
	return ticks
}
