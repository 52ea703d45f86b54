package cli

import (
	"fmt"
	"os"
	"text/tabwriter"

	"deepmip/engine"
)

type devicesCmd struct {
	Prepare bool `help:"Also test the GPU that --device auto uses, and compile the kernels for it into the cache."`
}

// Run succeeds on a machine without OpenCL, since to have no device is an answer.
func (c *devicesCmd) Run() error {
	devices, why := engine.Devices()
	if len(devices) == 0 {
		_, err := fmt.Println("no devices:", why)
		return err
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "device\tkind\tunits\tmemory\tauto\tname")
	for _, d := range devices {
		auto := map[bool]string{true: "yes", false: "no"}[d.Automatic]
		fmt.Fprintf(table, "%s\t%s\t%d\t%d MiB\t%s\t%s (%s, driver %s)\n", d.Device, d.Kind, d.Units, d.Memory>>20, auto, d.Name, d.Platform, d.Driver)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	for _, d := range devices {
		if c.Prepare && d.Automatic {
			return d.Prepare()
		}
	}
	return nil
}
