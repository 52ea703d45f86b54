package cli

import (
	"strings"
	"testing"
)

func TestInspect(t *testing.T) {
	deepmip(t, "inspect", distance, holds).
		expect(0, `(?s)opset 13, 5 layers, 6 neurons.*input +x +float32 +\[1 2\].*Relu +\[1 4\] +4 +h2.*Y_0 >= 1\.25`, `^$`)
	unsupported := save(t, "new.onnx", strings.ReplaceAll(contents(distance), "Relu", "Rolu"))
	deepmip(t, "inspect", unsupported).expect(1, `Not supported:\n.*h1.*\n.*h2.*\n$`, `new\.onnx: 2 unsupported nodes`)
}

func TestJSONDescribesTheTensors(t *testing.T) {
	const tensors = `"tensors":{"inputs":\[{"name":"x","type":"float32","shape":\[1,2\]}\],"outputs":\[{"name":"y","type":"float32","shape":\[1,1\]}\]}`
	deepmip(t, "inspect", distance, "--json").expect(0, `^{"opset":13,"neurons":6,"weights":20,`+tensors+`}\n$`, `^$`)
	deepmip(t, "inspect", distance, holds, "--json").expect(2, `^$`, "leave out the query")
	deepmip(t, "verify", distance, violated, "--json").expect(0, tensors, `^$`)
	deepmip(t, "bounds", distance, holds, "--json").expect(0, tensors, `^$`)
	named := save(t, "named.vnnlib", `(vnnlib-version <2.0>)
		(declare-network f (declare-input A real [2]) (declare-output B real []))
		(assert (and (>= A[0] 0) (<= A[0] 1) (>= A[1] 0) (<= A[1] 1) (<= B 1)))`)
	deepmip(t, "verify", distance, named, "--json").expect(0, `"name":"A","type":"float32","shape":\[2\].*"name":"B","type":"float32","shape":\[\]`, `^$`)
}

func TestCheck(t *testing.T) {
	for _, c := range []struct {
		query, witness string
		code           int
		want           string
	}{
		{violated, "sat\n((X_0 0.5) (X_1 0.5) (Y_0 0))", 0, `^strict\n`},
		{violated, "((X_0 1) (X_1 0.5) (Y_0 0))", 1, `^rejected\n.*line 11.*Y_0.*0\.75\n$`},
		{violated, "((X_0 0.5)", 1, `^rejected\nmalformed`},
		{save(t, "one.vnnlib", strings.ReplaceAll(contents(holds), "1.25", "1")), "((X_0 1.00005) (X_1 0) (Y_0 1))", 0, `^tolerated\n.*X_0`},
	} {
		deepmip(t, "check", distance, c.query, save(t, "witness", c.witness)).expect(c.code, c.want, `^$`)
	}
	deepmip(t, "check", distance, holds).expect(2, `^$`, "WITNESS")
}

func TestSupports(t *testing.T) {
	for flag, want := range map[string]string{
		"onnx-opset-versions":               `^\d+\n\d+\n$`,
		"onnx-element-types":                `^real\nfloat16\nfloat32\nfloat64\n$`,
		"onnx-operators":                    `(?ms)^DequantizeLinear real$.*^Einsum real$.*^Relu$.*^ai.onnx.ml.Scaler real float32$`,
		"vnnlib-versions":                   `^1\.0\n2\.0\n$`,
		"hidden-node-theories":              `^NH\nH\n$`,
		"multiple-input-output-theories":    `^SIO\nMIO\n$`,
		"multiple-network-theories":         `^SNET\nMENET\nMINET\nMNET\n$`,
		"multiple-node-comparison-theories": `^SNC\nMNC\n$`,
		"arithmetic-complexity-theories":    `^BND\nOUTC\nLIN\nPOLY\n$`,
		"optimised-disjunctive-reasoning":   `^true\n$`,
		"serialise-assignments":             `^true\n$`,
	} {
		deepmip(t, "supports", "--"+flag).expect(0, want, `^$`)
	}
	deepmip(t, "supports").expect(1, `^$`, "one flag")
	deepmip(t, "supports", "--onnx-operators", "--vnnlib-versions").expect(2, `^$`, "together")
}

// The query needs the widest theory of each set that one model with one input can show: a hidden
// node, several networks, a comparison across tensors and a product.
func TestClaimedTheoriesAreDecided(t *testing.T) {
	query := `(vnnlib-version <2.0>)
(declare-network f (declare-input X real [1,2]) (declare-hidden H real [1,2] "h1") (declare-output Y real [1,1]))
(declare-network g (declare-input A real [1,2]) (declare-output B real [1,2]))
(assert (and (>= X[0,0] -1) (<= X[0,0] 1) (>= X[0,1] -1) (<= X[0,1] 1)))
(assert (and (>= A[0,0] 0) (<= A[0,0] 1) (>= A[0,1] 0) (<= A[0,1] 1)))
(assert (>= (* H[0,0] B[0,0]) (+ X[0,1] BOUND)))`
	for bound, verdict := range map[string]string{"1.5": "sat", "2.5": "unsat"} {
		path := save(t, "rich.vnnlib", strings.Replace(query, "BOUND", bound, 1))
		deepmip(t, "verify", path, "--network", "f="+distance, "--network", "g="+brighter).expect(0, "^"+verdict+"\n", `^$`)
	}
}
