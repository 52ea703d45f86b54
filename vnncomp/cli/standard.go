package cli

import (
	"fmt"
	"slices"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/instance"
)

// The VNN-LIB standard names cases in which verify must fail. Two of them occur in the competition's own
// benchmarks, so they are checked here and not by the loader, and --lenient turns them off.

// refuseSurplusModels fails if --network names a network that is equal-to another. The competition's
// list of models is no part of the standard, and may name it.
func (c *verifyCmd) refuseSurplusModels(in *instance.Instance) error {
	if c.Lenient || len(c.Network) == 0 {
		return nil
	}
	models, err := c.models(c.Files)
	for _, m := range models {
		if slices.Contains(in.EqualNetworks(), m.Name) {
			return fmt.Errorf("network %s is equal-to another, so it takes no model: leave out its --network, or give --lenient", m.Name)
		}
	}
	return err
}

// refuseUnsoundTypes fails in place of an unsat that supports does not vouch for in the query's types.
// Other verdicts claim nothing that could be unsound, and --arithmetic is the user's consent.
func (c *verifyCmd) refuseUnsoundTypes(in *instance.Instance, result engine.Result) error {
	problem := in.Problem()
	if c.Lenient || c.Arithmetic != "" || !problem.Typed || result.Verdict != engine.Unsat || result.Arithmetic == engine.Machine {
		return nil
	}
	for _, net := range problem.Networks {
		if node := net.UnknownRounding(); node != "" {
			return fmt.Errorf("%s declares machine types, but the worst case of rounding is not known for %s: "+
				"declare the type real, or give --arithmetic auto to accept a statistical allowance", c.Files[len(c.Files)-1], node)
		}
	}
	return nil
}
