package dataset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/common/textfile"
)

// Set is a list of samples, which is never empty. The samples stay in their file: Survey passes
// over all of them once, and At reads those that are wanted. It is for one goroutine at a time.
type Set struct {
	// Shape is that of one sample, or nil if it is just a row.
	Shape []int
	// Features are the names of a sample's values, if the table has a header.
	Features []string
	// LabelNames are those of the labels' columns, if the table has a header.
	LabelNames []string
	// White is a picture's greatest possible value. It is 0 for other data.
	White float64

	// Labels and IDs say in words where these came from. They are empty if there are none.
	Labels, IDs string
	// LabelsAssumed means that the first column was taken for the labels only because that is usual.
	LabelsAssumed bool
	// LabelsAreNames means that they are text even if they look like numbers, as the names of folders are.
	LabelsAreNames bool
	// OrderAssumed means that a list labels the pictures by position, and that it may have 2.png
	// before 10.png, unlike the set.
	OrderAssumed bool

	unpadded bool // the pictures' names have numbers that sort otherwise as text

	start func() (cursor[Sample], error)

	next    cursor[Sample] // of At
	read    int            // the samples that next has given
	current Sample         // the last of them
}

// cursor returns the next item of a list, or io.EOF. An item may be overwritten by the next call.
type cursor[T any] func() (T, error)

// over is a cursor over a slice.
func over[T any](items []T) cursor[T] {
	return func() (item T, err error) {
		if len(items) == 0 {
			return item, io.EOF
		}
		item, items = items[0], items[1:]
		return item, nil
	}
}

// Sample is one of a set.
type Sample struct {
	Place Place
	ID    string
	Label []string // one cell, or one for each output; empty if the set has no labels

	// values appends the sample's values to dst.
	values func(dst []float64) ([]float64, error)
}

// Place is a file, with a line or an index, for messages.
type Place struct {
	path   string
	format string // of the number; empty if there is none
	number int
}

func lineOf(path string, line int) Place { return Place{path, ":%d", line} }

func (p Place) String() string {
	if p.format == "" {
		return p.path
	}
	return p.path + fmt.Sprintf(p.format, p.number)
}

// Values decodes the sample. The values are finite, and the caller may change them.
func (s Sample) Values() ([]float64, error) { return s.appendValues(nil) }

func (s Sample) appendValues(dst []float64) ([]float64, error) {
	values, err := s.values(dst)
	if err != nil {
		return nil, fmt.Errorf("%v: %w", s.Place, err)
	}
	return values, nil
}

// kept returns a copy of a sample that outlives its cursor's next step.
func (s *Set) kept(sample Sample) Sample {
	sample.ID = strings.Clone(sample.ID)
	sample.Label = textfile.Row{Cells: sample.Label}.Clone().Cells
	if s.White == 0 { // a picture can be decoded at any time
		values, err := sample.values(nil)
		sample.values = func(dst []float64) ([]float64, error) { return append(dst, values...), err }
	}
	return sample
}

// At returns sample i. Ask in rising order, for going back reads the file again from its start.
func (s *Set) At(i int) (Sample, error) {
	var err error
	if s.next == nil || i < s.read-1 {
		s.read = 0
		s.next, err = s.start()
	}
	for ; err == nil && s.read <= i; s.read++ {
		s.current, err = s.next()
	}
	if err != nil {
		s.next = nil
		return Sample{}, fmt.Errorf("reading sample %d: %w", i, err)
	}
	return s.kept(s.current), nil
}

// Survey describes all the samples of a set.
type Survey struct {
	Len             int
	Least, Greatest float64
	Whole           bool // every value is a whole number

	// Drawn is up to 20 samples, drawn at random but alike in every run.
	Drawn []Sample
}

// Survey reads every sample, and so finds any fault in a table or an array. Pictures are not
// decoded. It shows each sample to visit, which must copy any text that it keeps.
func (s *Set) Survey(ctx context.Context, visit func(Sample)) (Survey, error) {
	const drawn = 20
	survey := Survey{Least: math.Inf(1), Greatest: math.Inf(-1), Whole: true}
	if s.White > 0 {
		survey.include([]float64{0, s.White})
	}
	random := rand.New(rand.NewPCG(1, 1))
	next, err := s.start()
	if err != nil {
		return survey, err
	}
	var values []float64
	for ; ; survey.Len++ {
		sample, err := next()
		if errors.Is(err, io.EOF) {
			return survey, nil
		}
		if err == nil && s.White == 0 {
			values, err = sample.appendValues(values[:0])
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return survey, err
		}
		survey.include(values)
		visit(sample)
		// Reservoir sampling, since the length is not known yet.
		if survey.Len < drawn {
			survey.Drawn = append(survey.Drawn, s.kept(sample))
		} else if at := random.IntN(survey.Len + 1); at < drawn {
			survey.Drawn[at] = s.kept(sample)
		}
	}
}

func (s *Survey) include(values []float64) {
	for _, v := range values {
		if v < s.Least {
			s.Least = v
		}
		if v > s.Greatest {
			s.Greatest = v
		}
	}
	s.Whole = s.Whole && !slices.ContainsFunc(values, func(v float64) bool { return v != math.Trunc(v) })
}
