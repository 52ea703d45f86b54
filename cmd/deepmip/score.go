package main

import (
	"context"
	"errors"
)

type scoreCmd struct{}

func (c *scoreCmd) Run(_ context.Context) error { return errors.ErrUnsupported }
