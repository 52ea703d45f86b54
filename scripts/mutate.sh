#!/usr/bin/env bash
# Shows that the tests can fail: breaks a copy of the engine in each way that mutate.txt lists, one
# at a time, and checks that the tests notice. One build holds every fault behind a switch.
#
# usage: scripts/mutate.sh [FLAG...]     (the flags go to the tester; see docs/testing.md)
set -euo pipefail

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -R "$root/go.mod" "$root/go.sum" "$root/engine" "$work"
cd "$work/engine"

# plant NAME FILE FRAGMENT WRONG puts a switch around the part of FRAGMENT that is between @ signs.
plant() {
	local name=$1 file=$2 wrong=$4 before right after text
	IFS=@ read -r before right after <<<"$3"
	local fragment=$before$right$after
	text=$(<"$file")
	if [[ $text != *"$fragment"* || ${text#*"$fragment"} == *"$fragment"* ]]; then
		echo "mutate.txt: $name: engine/$file must hold \"$fragment\" exactly once" >&2
		return 1
	fi
	printf '%s\n' "${text%%"$fragment"*}${before}broken(\"$name\", $right, $wrong)$after${text#*"$fragment"}" >"$file"
	cat >"$(dirname -- "$file")/broken.go" <<-END
		$(grep -m 1 '^package ' "$file")
		import "os"
		var brokenName = os.Getenv("FAULT")
		func broken[T any](name string, right, wrong T) T {
			if name == brokenName {
				return wrong
			}
			return right
		}
	END
}

names=() missing=0
while IFS=$'\t' read -r name file fragment wrong; do
	[[ -n $name && $name != '#'* ]] || continue
	names+=("$name")
	plant "$name" "$file" "$fragment" "$wrong" || missing=1
done <"$root/scripts/mutate.txt"
[[ $missing -eq 0 ]] || exit 2
# The tester's graphs are too small or too plain to reach these packages, so their own tests run too.
parts=(cascade frozen lean mip noise pair parted points simplify tighten within relax)
go test -c -o "$work/" . ./internal/testkit/tester "${parts[@]/#/./internal/}"

# run FAULT PACKAGE FLAG... runs a package's tests with a fault switched on.
run() { FAULT=$1 "$work/$2.test" -test.failfast "${@:3}" >"$work/log" 2>&1; }

passes() {
	local part
	for part in "${parts[@]}"; do
		run "$1" "$part" || return 1
	done
	run "$1" tester -test.skip NoFalseProof -shrink 0 "${@:2}" && run "$1" engine -test.run 'Large|Factors|InParts|Ideal|Allowance|Hides'
}

if ! passes '' "$@"; then
	cat "$work/log" >&2
	echo "the tests fail with no fault switched on" >&2
	exit 2
fi
caught=0 believed=0
for name in "${names[@]}"; do
	if passes "$name" "$@"; then
		printf 'SURVIVED  %s\n' "$name"
	else
		caught=$((caught + 1))
		printf 'caught    %-36s %s\n' "$name" "$(grep -m 1 -E '_test\.go:[0-9]+: |^panic|^fatal' "$work/log" | sed 's/^ *//' | cut -c 1-90)"
	fi
	if run "$name" tester -test.v -test.run NoFalseProof "$@"; then
		sed -nE 's/.*: ([1-9][0-9]* false proofs)$/          \1, none with a valid certificate/p' "$work/log"
	elif grep -q 'has a valid certificate' "$work/log"; then
		believed=$((believed + 1))
		printf 'CERTIFIED %s\n' "$name"
	else
		printf '          the run with certificates crashed\n'
	fi
done
echo "$caught of ${#names[@]} faults caught; $believed gave a false proof a valid certificate"
[[ $caught -eq ${#names[@]} && $believed -eq 0 ]]
