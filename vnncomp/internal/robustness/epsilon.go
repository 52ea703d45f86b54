package robustness

import (
	"context"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/robustness/dataset"
	"deepmip/vnncomp/internal/robustness/images"
)

// Epsilon is the largest change as the user wrote it: a decimal, a fraction such as 8/255, a list
// of those with one for each feature or channel, or @FILE for a list in an array or a table.
type Epsilon string

// UnmarshalText implements encoding.TextUnmarshaler. It checks the form, and Load the values.
func (e *Epsilon) UnmarshalText(text []byte) error {
	*e = Epsilon(text)
	if strings.HasPrefix(string(text), "@") {
		return nil
	}
	for part := range strings.SplitSeq(string(text), ",") {
		if _, _, err := parseFraction(part); err != nil {
			return err
		}
	}
	return nil
}

func parseFraction(text string) (numerator, denominator float64, err error) {
	above, below, isFraction := strings.Cut(text, "/")
	denominator = 1
	numerator, err = strconv.ParseFloat(strings.TrimSpace(above), 64)
	if err == nil && isFraction {
		denominator, err = strconv.ParseFloat(strings.TrimSpace(below), 64)
	}
	if err != nil {
		return 0, 0, fmt.Errorf("expected a number such as 0.03 or 8/255, but got %q", text)
	}
	return numerator, denominator, nil
}

// resolve returns the radius, or else the radius 1 and the list as its weights.
func (e Epsilon) resolve(ctx context.Context) (radius *big.Rat, weights []*big.Rat, err error) {
	parts := strings.Split(string(e), ",")
	if path, inFile := strings.CutPrefix(string(e), "@"); inFile {
		list, err := dataset.OpenList(ctx, path)
		if err != nil {
			return nil, nil, err
		}
		if parts, err = list.Cells(); err != nil {
			return nil, nil, err
		}
	}
	for _, part := range parts {
		numerator, denominator, err := parseFraction(part)
		if err != nil {
			return nil, nil, fmt.Errorf("epsilon: %w", err)
		}
		finite := !math.IsInf(numerator/denominator, 0) && !math.IsInf(denominator, 0)
		if !(numerator >= 0 && denominator > 0 && finite) {
			return nil, nil, fmt.Errorf("epsilon must be finite and at least 0, not %s", part)
		}
		weights = append(weights, new(big.Rat).Quo(images.Decimal(numerator), images.Decimal(denominator)))
	}
	if len(weights) == 1 {
		return weights[0], nil, nil
	}
	return big.NewRat(1, 1), weights, nil
}
