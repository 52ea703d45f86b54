package robustness

import (
	"context"
	"fmt"
	"strings"

	"deepmip/vnncomp/internal/common/table"
)

// A remedy is another way to read the data, with the flags that ask for it.
type remedy struct {
	flags  string
	change func(*Options)
}

// Warning returns a caution if so many of the samples verified were misclassified that the data is
// probably misread, with flags under which the model does well if there are any. Otherwise it is empty.
func (e *Experiment) Warning(ctx context.Context, misclassified, verified int) string {
	if e.parse == nil || misclassified == 0 || float64(misclassified) < clearLead*float64(verified) {
		return ""
	}
	finding := fmt.Sprintf("%d of %d samples are misclassified before any change", misclassified, verified)
	score := e.score(e.reading)
	remedies := []remedy{
		{"--scale 1 --no-clip", func(o *Options) { o.Scale, o.NoClip = 1, true }},
		{"--scale 255", func(o *Options) { o.Scale = 255 }},
		{"--label-column last", func(o *Options) { o.LabelColumns = []string{"last"} }},
		{"--label-column first", func(o *Options) { o.LabelColumns = []string{"first"} }},
		{"--interleaved", func(o *Options) { o.Interleaved = true }},
	}
	if len(e.names) == 2 {
		swapped := []string{e.names[1], e.names[0]}
		remedies = append(remedies, remedy{"--classes " + table.Printable(strings.Join(swapped, ",")), func(o *Options) { o.Classes = swapped }})
	}
	for _, other := range remedies {
		opts := e.opts
		other.change(&opts)
		if score.canBeBeaten() && e.score(e.otherReading(ctx, opts)).beats(score) {
			return fmt.Sprintf("%s, but the model does well with %s", finding, other.flags)
		}
	}
	switch _, regression := e.task.(regressor); {
	case 2*misclassified < verified || verified < 2:
		return ""
	case regression:
		return finding + ": they miss their labels by more than the tolerance. --ignore-labels holds each to the model's own prediction"
	}
	return finding + ": check the labels, the order of the columns and of the classes, the scale, --mean and --std"
}
