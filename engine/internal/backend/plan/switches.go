package plan

import (
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// switches lists the rows of some values if all are results of Step, and is otherwise nil.
func (c *compiler[T]) switches(values []graph.Value) (rows []int32) {
	for _, v := range values {
		if l := &c.Layers[c.layer[c.row[v]]]; l.Kind != Curve || l.F.Kind != relax.Step {
			return nil
		}
		rows = append(rows, c.row[v])
	}
	return rows
}

// pairKinks fills in Kinks.
func (c *compiler[T]) pairKinks(live []bool) {
	steps := map[graph.Value]int32{} // the row of the step at each argument
	for i := range c.graph.Layers {
		for k, z := range c.graph.Kinks(i) {
			if live[i] {
				steps[z] = c.row[int(c.graph.Start(i))+k]
			}
		}
	}
	c.Kinks = map[int32]int32{}
	for i, layer := range c.graph.Layers {
		if l, ok := layer.(*graph.Apply); ok && len(steps) > 0 && live[i] && l.F.Kind == relax.ReLU {
			for k, z := range l.In {
				if step, ok := steps[z]; ok {
					relu := c.row[int(c.graph.Start(i))+k]
					c.Kinks[relu], c.Kinks[step] = step, relu
				}
			}
		}
	}
}
