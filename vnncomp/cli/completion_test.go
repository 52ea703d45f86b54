package cli

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestHelpAndVersionAreCommands(t *testing.T) {
	deepmip(t, "version").expect(0, `^1\.2\.3\n$`, `^$`)
	deepmip(t, "help").expect(0, `Commands:\s+verify`, `^$`)
	deepmip(t, "help", "verify").expect(0, `^Usage: deepmip verify`, `^$`)
	deepmip(t, "help", "verif").expect(2, `^$`, `did you mean "verify"`)
}

func TestCompletions(t *testing.T) {
	for words, want := range map[string]string{
		":ver":                    "verify\nversion\n",
		"help :rob":               "robustness\n",
		"verify a.onnx :--time":   "--timeout\n",
		"verify --method :deep":   "deeppoly\ndeepmip\n",
		"verify :--solver=h":      "--solver=highs\n",
		"verify --solver = :h":    "highs\n",
		"completion :f":           "fish\n",
		"verify :":                "",
		"verify --result :":       "",
		"no-such-command :--json": "",
	} {
		deepmip(t, append([]string{completeCommand}, strings.Fields(words)...)...).expect(0, "^"+want+"$", `^$`)
	}
}

func TestCompletionInBash(t *testing.T) {
	if _, err := exec.LookPath("bash"); err != nil {
		t.Skip("bash is not installed")
	}
	const script = `eval "$("$0" completion bash)"; COMP_WORDS=("$0" bounds --method al); COMP_CWORD=3; _deepmip; echo "${COMPREPLY[@]}"`
	newProcess(t, "bash", "-c", script, must(os.Executable())).expect(0, `^alpha-crown\n$`, `^$`)
}
