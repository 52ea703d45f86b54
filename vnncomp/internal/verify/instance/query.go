package instance

import "deepmip/vnnlib"

// Query is the query as parsed.
func (in *Instance) Query() *vnnlib.Query { return in.query }
