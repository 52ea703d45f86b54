package robustness

import (
	"fmt"
	"maps"
	"slices"

	"deepmip/engine"
)

// Counts sum up the samples verified so far.
type Counts struct {
	Images        int     `json:"images"`
	Proved        int     `json:"proved"`
	Violated      int     `json:"violated"`
	Misclassified int     `json:"misclassified"`
	Undecided     int     `json:"undecided"`
	Seconds       float64 `json:"seconds"`
}

// Add counts a sample.
func (c *Counts) Add(r Result) {
	c.Images++
	c.Seconds += r.Elapsed.Seconds()
	switch r.Outcome() {
	case "proved":
		c.Proved++
	case "violated":
		c.Violated++
	case "misclassified":
		c.Misclassified++
	default:
		c.Undecided++
	}
}

func (c Counts) String() string {
	return fmt.Sprintf("%d proved, %d violated, %d misclassified, %d undecided", c.Proved, c.Violated, c.Misclassified, c.Undecided)
}

// Proofs count the samples that have a proof, at Epsilon or at a smaller radius, by its arithmetic.
type Proofs map[engine.Arithmetic]int

// Add counts a sample.
func (p Proofs) Add(r Result) {
	if r.SafeIn != "" {
		p[r.SafeIn]++
	}
}

// Total is the number of proofs in any arithmetic.
func (p Proofs) Total() (n int) {
	for _, count := range p {
		n += count
	}
	return n
}

// Scopes says for each arithmetic how many proofs hold for it, and what that means.
func (p Proofs) Scopes() (sentences []string) {
	meanings := map[engine.Arithmetic]string{
		engine.Machine:     "however a runtime rounds",
		engine.Statistical: "for a runtime whose rounding errors stay within eight standard deviations",
		engine.Real:        "for exact real numbers only, not for a runtime that rounds",
	}
	for _, arithmetic := range slices.Sorted(maps.Keys(p)) {
		subject := fmt.Sprint(p[arithmetic], " proofs hold")
		if p[arithmetic] == 1 {
			subject = "1 proof holds"
		}
		sentences = append(sentences, fmt.Sprintf("%s in %s arithmetic: %s", subject, arithmetic, meanings[arithmetic]))
	}
	return sentences
}

// Radii sum up the radii proved safe, over the samples that are not misclassified.
type Radii struct {
	Count  int     `json:"count"`
	Min    float64 `json:"min"`
	Median float64 `json:"median"`
	Mean   float64 `json:"mean"`
	Max    float64 `json:"max"`
}

// SumUp returns nil if there are no radii.
func SumUp(radii []float64) *Radii {
	n := len(radii)
	if n == 0 {
		return nil
	}
	sorted := slices.Sorted(slices.Values(radii))
	sum := 0.0
	for _, radius := range sorted {
		sum += radius
	}
	return &Radii{Count: n, Min: sorted[0], Median: (sorted[(n-1)/2] + sorted[n/2]) / 2, Mean: sum / float64(n), Max: sorted[n-1]}
}

func (r Radii) String() string {
	return fmt.Sprintf("min %.4g, median %.4g, mean %.4g, max %.4g", r.Min, r.Median, r.Mean, r.Max)
}
