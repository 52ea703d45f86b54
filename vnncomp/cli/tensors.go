package cli

import "deepmip/engine/network"

// tensorsJSON says how flat lists of inputs and outputs divide into tensors.
type tensorsJSON struct {
	Inputs  []tensorJSON `json:"inputs"`
	Outputs []tensorJSON `json:"outputs"`
}

type tensorJSON struct {
	Name  string `json:"name"`
	Type  string `json:"type"`
	Shape []int  `json:"shape"`
}

func newTensorsJSON(inputs, outputs []network.Tensor) *tensorsJSON {
	list := func(tensors []network.Tensor) []tensorJSON {
		items := make([]tensorJSON, len(tensors))
		for i, t := range tensors {
			items[i] = tensorJSON{Name: t.Name, Type: t.Type, Shape: append([]int{}, t.Shape...)}
		}
		return items
	}
	return &tensorsJSON{Inputs: list(inputs), Outputs: list(outputs)}
}
