package cli

import "deepmip/vnncomp/internal/common/outfile"

// guard returns a guard that protects the query and the models.
func (a instanceArgs) guard() *outfile.Guard {
	guard := &outfile.Guard{}
	guard.Reads(a.Files...)
	models, _ := a.models(a.Files) // loading reports any error
	for _, model := range models {
		guard.ReadsModel(model.Path)
	}
	return guard
}
