#!/usr/bin/env bash
# Shows that the tests can fail: breaks the engine in each way that mutate.txt lists, one at a time, and checks
# that the tests notice. One build holds every fault behind a switch, and the source is left as it is.
#
# usage: scripts/mutate.sh [-match REGEXP] [-share COUNT] [-turn NUMBER]
#
# -match takes the faults whose names match. -share takes that many in a row, from the one that -turn counts to.
set -euo pipefail

match='' share=0 turn=0
while [[ $# -gt 0 ]]; do
	case $1 in
	-match) match=${2?} ;;
	-share) share=${2?} ;;
	-turn) turn=${2?} ;;
	*) echo "mutate.sh: unknown flag $1" >&2 && exit 2 ;;
	esac
	shift 2
done

cd -- "$(dirname -- "$0")/../engine"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

faults=()
while IFS= read -r line; do
	[[ -z $line || $line == '#'* || ! ${line%%$'\t'*} =~ ${match:-.} ]] || faults+=("$line")
done <../scripts/mutate.txt
if [[ ${#faults[@]} -eq 0 ]]; then
	echo "mutate.sh: no fault matches $match" >&2
	exit 2
fi
if [[ $share -gt 0 && $share -lt ${#faults[@]} ]]; then
	turn=$((turn % ${#faults[@]}))
	echo "to repeat: scripts/mutate.sh ${match:+-match \"$match\" }-share $share -turn $turn"
	faults=("${faults[@]}" "${faults[@]}")
	faults=("${faults[@]:turn:share}")
fi

tester=internal/testkit/tester

# parse LINE sets the fields of a fault.
parse() {
	IFS=$'\t' read -r name file fragment wrong package tests <<<"$1"
	package=${package:-$tester} tests=${tests:-Random$}
}

# plant puts a switch around the part of the fragment that is between @ signs, in a copy of the file.
plant() {
	local copy=$work/source/$file before right after text
	IFS=@ read -r before right after <<<"$fragment"
	local whole=$before$right$after
	mkdir -p "${copy%/*}"
	[[ -e $copy ]] || cp "$file" "$copy"
	text=$(<"$copy")
	if [[ $text != *"$whole"* || ${text#*"$whole"} == *"$whole"* ]]; then
		echo "mutate.txt: $name: engine/$file must hold \"$whole\" exactly once" >&2
		exit 2
	fi
	printf '%s\n' "${text%%"$whole"*}${before}planted(\"$name\", $right, $wrong)$after${text#*"$whole"}" >"$copy"
	cat >"${copy%/*}/planted.go" <<-END
		$(grep -m 1 '^package ' "$file")
		import "os"
		var plantedName = os.Getenv("FAULT")
		func planted[T any](name string, right, wrong T) T {
			if name == plantedName {
				return wrong
			}
			return right
		}
	END
}

# overlay tells the compiler to read the copies in place of the source.
overlay() {
	local copy separator=''
	printf '{"Replace": {'
	while IFS= read -r copy; do
		printf '%s"%s": "%s"' "$separator" "$PWD/${copy#"$work/source/"}" "$copy"
		separator=,
	done < <(find "$work/source" -type f)
	printf '}}'
}

# run FAULT PACKAGE TESTS runs some tests with a fault switched on.
run() {
	local binary=${2##*/} flags=(-test.failfast -test.v -test.timeout 3m -test.run "$3")
	[[ $2 != . ]] || binary=engine
	[[ $2 != "$tester" ]] || flags+=(-shrink 0)
	# A change of the generator may move the first seed that shows a fault, so a run that has one goes further.
	[[ $2 != "$tester" || -z $1 || $3 == NoFalseProof ]] || flags+=(-instances 12000)
	(cd "$2" && FAULT=$1 "$work/$binary.test" "${flags[@]}") >"$work/log" 2>&1 </dev/null
}

for fault in "${faults[@]}"; do
	parse "$fault"
	plant
	printf '%s\t%s\n' "$package" "$tests" >>"$work/catchers"
done
overlay >"$work/overlay.json"
cut -f 1 "$work/catchers" | sort -u | sed 's|^|./|' | xargs go test -c -vet=off -overlay "$work/overlay.json" -o "$work/" || exit 2

while IFS=$'\t' read -r package tests; do
	if ! run '' "$package" "$tests"; then
		cat "$work/log" >&2
		echo "the tests of engine/$package fail with no fault switched on" >&2
		exit 2
	fi
done < <(sort -u "$work/catchers")

caught=0 believed=0
for fault in "${faults[@]}"; do
	parse "$fault"
	start=$SECONDS
	if run "$name" "$package" "$tests"; then
		printf 'SURVIVED  %s\n' "$name"
	else
		caught=$((caught + 1))
		printf 'caught    %-44s %3d s  %s\n' "$name" $((SECONDS - start)) \
			"$(grep -m 1 -E '_test\.go:[0-9]+: |^panic|^fatal' "$work/log" | sed 's/^ *//' | cut -c 1-80)"
	fi
	# Where the tester has seen a false proof, the checker must not believe one.
	grep -q 'wrong unsat' "$work/log" || continue
	if run "$name" "$tester" NoFalseProof; then
		sed -nE 's/.*: ([1-9][0-9]* false proofs)$/          \1, none with a valid certificate/p' "$work/log"
	elif grep -q 'has a valid certificate' "$work/log"; then
		believed=$((believed + 1))
		printf 'CERTIFIED %s\n' "$name"
	else
		printf '          the run with certificates crashed\n'
	fi
done
echo "$caught of ${#faults[@]} faults caught; $believed gave a false proof a valid certificate"
[[ $caught -eq ${#faults[@]} && $believed -eq 0 ]]
