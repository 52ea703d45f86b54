// Package crown bounds linear functions of a network's neurons from above, by back-substitution on the CPU. It
// implements the interface of package bound with CROWN, α-CROWN and β-CROWN.
//
// A backward pass replaces each activation by a linear relaxation, layer after layer, down to the input box. Any
// line will do as long as its largest error is added to the bound, so the search for good slopes α and multipliers
// β may be careless. Only the pass must be rigorous, and it adds a bound on its own rounding.
//
// A Batch runs 32 passes at once, one in each lane. Each lane has its own goal, input box, ranges of the neurons
// and relaxation, so the same code bounds many neurons, many nodes of a tree, or many boxes. Lanes stay inside this
// package: what it exports takes and returns plain data.
//
// A sweep computes the intermediate bounds. It goes through the layers in order, gives each a first range by a
// forward pass, and lets its caller tighten that before it goes on. The result is kept in Bounds.
//
// The files fall into five groups:
//
//   - The passes: batch, memory, backward, optimize, forward, intervals, sets, and record for certificates.
//   - Sweeps: bounds, onebox, maxima, refine and workspace.
//   - Cutting planes: anchor and forms for one ReLU with its inputs, cuts for several ReLUs.
//   - The two bounders: node, node_* and switches for the search on neurons; box, box_* and plane for that on inputs.
//   - What other packages ask of a batch: pass, pairs, trace and phases.
package crown
