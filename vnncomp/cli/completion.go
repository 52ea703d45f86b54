package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Each shell's script only asks the program, so it never goes out of date. Where the program
// offers nothing, the shell completes file names.

// completeCommand takes the words before the cursor, and then the one at the cursor after a colon,
// since not every shell can pass an empty argument. It prints the candidates, one a line.
const completeCommand = "__complete"

const (
	bashScript = `_deepmip() {
	local IFS=$'\n' current=${COMP_WORDS[COMP_CWORD]}
	COMPREPLY=($("${COMP_WORDS[0]}" __complete "${COMP_WORDS[@]:1:COMP_CWORD-1}" ":$current" 2>/dev/null))
}
complete -o default -F _deepmip deepmip
`
	zshScript = `#compdef deepmip
_deepmip() {
	local -a found
	found=(${(f)"$(${words[1]} __complete "${(@)words[2,CURRENT-1]}" ":$PREFIX" 2>/dev/null)"})
	if (( $#found )); then compadd -a found; else compset -P '--*='; _files; fi
}
if [[ $funcstack[1] == _deepmip ]]; then _deepmip "$@"; else compdef _deepmip deepmip; fi
`
	fishScript = `function __deepmip_complete
	set -l words (commandline -opc)
	set -l current (commandline -ct)
	$words[1] __complete $words[2..] ":$current" 2>/dev/null
end
complete -c deepmip -f -n 'count (__deepmip_complete) >/dev/null' -a '(__deepmip_complete)'
`
	powershellScript = `Register-ArgumentCompleter -Native -CommandName deepmip -ScriptBlock {
	param($current, $command, $cursor)
	$before = @($command.CommandElements | Select-Object -Skip 1 | Where-Object { $_.Extent.EndOffset -lt $cursor } | ForEach-Object { "$_" })
	deepmip __complete @before ":$current"
}
`
)

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish,powershell" help:"One of bash, zsh, fish and powershell."`
}

func (*completionCmd) Help() string {
	return `Load the script in the shell's start-up file.

Examples:

	eval "$(deepmip completion bash)"
	eval "$(deepmip completion zsh)"
	deepmip completion fish | source
	deepmip completion powershell | Out-String | Invoke-Expression`
}

func (c *completionCmd) Run() error {
	scripts := map[string]string{"bash": bashScript, "zsh": zshScript, "fish": fishScript, "powershell": powershellScript}
	_, err := fmt.Print(scripts[c.Shell])
	return err
}

func complete(words []string) int {
	if len(words) == 0 {
		return exitUsage
	}
	before := slices.Clone(words[:len(words)-1])
	current := strings.TrimPrefix(words[len(words)-1], ":")
	// Bash makes three words of --flag=value.
	before = slices.DeleteFunc(before, func(word string) bool { return word == "=" })
	if current == "=" {
		current = ""
	}
	for _, candidate := range candidates(kong.Must(&commands{}).Model.Node, before, current) {
		if strings.HasPrefix(candidate, current) {
			fmt.Println(candidate)
		}
	}
	return 0
}

// candidates lists what may stand at the cursor. It is empty where a file or a number goes.
func candidates(root *kong.Node, before []string, current string) []string {
	var list []string
	if len(before) == 0 || slices.Equal(before, []string{"help"}) {
		for _, command := range root.Children {
			list = append(list, command.Name)
		}
		return append(list, "--help", "--version")
	}
	at := slices.IndexFunc(root.Children, func(command *kong.Node) bool { return command.Name == before[0] })
	if at < 0 {
		return nil
	}
	command := root.Children[at]
	for _, flag := range slices.Concat(command.Flags, root.Flags) {
		name := "--" + flag.Name
		switch {
		case name == before[len(before)-1] && !flag.IsBool():
			return choices(flag.Value, "")
		case strings.HasPrefix(current, name+"="):
			return choices(flag.Value, name+"=")
		case !flag.Hidden:
			list = append(list, name)
		}
	}
	if strings.HasPrefix(current, "-") {
		return list
	}
	if len(before) == 1 && len(command.Positional) > 0 {
		return choices(command.Positional[0], "")
	}
	return nil
}

func choices(value *kong.Value, prefix string) []string {
	var list []string
	for _, choice := range value.EnumSlice() {
		if choice != "" {
			list = append(list, prefix+choice)
		}
	}
	return list
}
