package main

import (
	"context"
	"errors"
)

type batchCmd struct{}

func (c *batchCmd) Run(_ context.Context) error { return errors.ErrUnsupported }
