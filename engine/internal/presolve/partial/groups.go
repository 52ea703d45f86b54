package partial

import (
	"fmt"
	"slices"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/simplify"
)

// Group is some regions that fix every input but those listed.
type Group struct {
	Varying []int // in order
	Regions []spec.Region
}

// Groups sorts regions by the inputs that they vary, and joins the groups of fewer than leastAlike in one.
// The rest vary more than mostVarying inputs.
func Groups(regions []spec.Region, mostVarying, leastAlike int) (groups []Group, rest []spec.Region) {
	var alike []*Group
	byInputs := map[string]*Group{}
	for _, region := range regions {
		varying := varyingIn(region.Box, mostVarying+1)
		if len(varying) > mostVarying {
			rest = append(rest, region)
			continue
		}
		key := fmt.Sprint(varying)
		if byInputs[key] == nil {
			byInputs[key] = &Group{Varying: varying}
			alike = append(alike, byInputs[key])
		}
		byInputs[key].Regions = append(byInputs[key].Regions, region)
	}
	var mixed Group
	for _, g := range alike {
		if len(g.Regions) >= leastAlike {
			groups = append(groups, *g)
			continue
		}
		mixed.Varying = append(mixed.Varying, g.Varying...)
		mixed.Regions = append(mixed.Regions, g.Regions...)
	}
	slices.Sort(mixed.Varying)
	mixed.Varying = slices.Compact(mixed.Varying)
	return append(groups, mixed), rest
}

// varyingIn lists the first inputs that are more than a point in a box.
func varyingIn(box spec.Box, most int) (varying []int) {
	for i := 0; i < len(box.Lower) && len(varying) < most; i++ {
		if !simplify.Fixed(box.Lower[i], box.Upper[i]) {
			varying = append(varying, i)
		}
	}
	return varying
}
