package cli

import (
	"testing"

	"deepmip/engine"
)

func TestWithoutOpenCL(t *testing.T) {
	t.Setenv("DEEPMIP_OPENCL", "/absent/libOpenCL.so")
	deepmip(t, "devices", "--prepare").expect(0, `^no devices: .*cannot load OpenCL`, `^$`)
	deepmip(t, "verify", distance, holds, "--device", "opencl").expect(1, "", `cannot load OpenCL`)
	deepmip(t, "verify", distance, holds, "--device", "auto").expect(0, `^unsat`, "")
	for _, name := range []string{"gpu", "opencl:", "opencl:-1", "0"} {
		deepmip(t, "verify", distance, holds, "--device="+name).expect(2, `^$`, `--device: unknown device`)
	}
}

func TestWithOpenCL(t *testing.T) {
	devices, err := engine.Devices()
	if err != nil {
		t.Skip(err)
	}
	for _, d := range devices {
		if d.Automatic && d.Kind != "gpu" {
			t.Errorf("auto would use %+v", d)
		}
	}
	deepmip(t, "devices").expect(0, `(?m)^opencl:0 +`+devices[0].Kind, `^$`)
	deepmip(t, "verify", distance, holds, "--device", "opencl:999").expect(1, "", `no OpenCL device 999`)
}
