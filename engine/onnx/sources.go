package onnx

import (
	"context"
	"fmt"

	"deepmip/engine/onnx/internal/decode"
)

// ExternalFiles lists the files that hold the external data of the model at path, which it finds as
// Load does. The names are relative to the model's folder.
func ExternalFiles(ctx context.Context, path string) ([]string, error) {
	model, err := decode.Open(path, decode.NewBudget(ctx, decode.BaseBudget))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	defer model.Close()
	return model.ExternalFiles(), nil
}
