package main

import (
	"encoding/binary"
	"regexp"
	"strconv"
	"testing"

	"golang.org/x/arch/arm64/arm64asm"
)

func TestWordsDisassembleToTheirComments(t *testing.T) {
	files, err := generate()
	if err != nil {
		t.Fatal(err)
	}
	words := regexp.MustCompile(`(?m)^\tWORD \$(\w+)(?: // (.*))?$`).FindAllStringSubmatch(string(files["generated_arm64.s"]), -1)
	if len(words) < 1000 {
		t.Fatalf("found only %d words", len(words))
	}
	for _, word := range words {
		bits, err := strconv.ParseUint(word[1], 0, 32)
		if err != nil {
			t.Fatal(err)
		}
		instruction, err := arm64asm.Decode(binary.LittleEndian.AppendUint32(nil, uint32(bits)))
		if got := arm64asm.GNUSyntax(instruction); err != nil || got != word[2] {
			t.Fatalf("%s is %q (%v), not %q", word[1], got, err, word[2])
		}
	}
}
