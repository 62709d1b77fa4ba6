// Reads a history of operations on integer registers from standard input, as JSON, and has Porcupine decide whether it
// is linearizable. Prints each key whose history is not, and then exits with 3.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

const patience = 5 * time.Minute

type operation struct {
	Key string
	// get, put, delete or increment
	Action string
	// Empty, a version, "present" or "absent"
	Condition string
	Argument  int64
	// written, saw, nothing or unknown
	Answer string
	// Empty if the history is judged by its values alone.
	Version string
	// Nil if the answer has none.
	Value        *int64
	Began, Ended int64
}

type register struct {
	present bool
	value   int64
	// Empty after a write of unknown outcome, until an answer names it.
	version string
	// Every later version must be above it.
	highest string
}

func (r register) meets(condition string) bool {
	switch condition {
	case "":
		return true
	case "present":
		return r.present
	case "absent":
		return !r.present
	}
	return r.present && r.version == condition
}

func (r register) named(version string) (bool, register) {
	fits := version == "" || version == r.version || (r.version == "" && version > r.highest)
	if version != "" {
		r.version, r.highest = version, version
	}
	return fits, r
}

func (r register) written(op operation) register {
	switch op.Action {
	case "put":
		return register{present: true, value: op.Argument, highest: r.highest}
	case "increment":
		return register{present: true, value: r.value + op.Argument, highest: r.highest}
	}
	return register{highest: r.highest}
}

func step(state, input, _ any) (bool, any) {
	before, op := state.(register), input.(operation)
	writes := op.Action != "get" && before.meets(op.Condition)
	after := before
	if writes {
		after = before.written(op)
	}
	if op.Answer == "unknown" {
		return true, after
	}
	fits, after := after.named(op.Version)
	fits = fits && writes == (op.Answer == "written") && (op.Value == nil || *op.Value == after.value)
	return fits && (writes || after.present == (op.Answer == "saw")), after
}

func main() {
	var history []operation
	if err := json.NewDecoder(os.Stdin).Decode(&history); err != nil {
		log.Fatal(err)
	}
	byKey := map[string][]porcupine.Operation{}
	for _, op := range history {
		if op.Answer == "unknown" {
			// It may take effect at any later time. After all the others, that is the same as never.
			op.Ended = math.MaxInt64
		}
		byKey[op.Key] = append(byKey[op.Key], porcupine.Operation{Input: op, Call: op.Began, Return: op.Ended})
	}
	model := porcupine.Model{Init: func() any { return register{} }, Step: step}
	status := 0
	for key, operations := range byKey {
		switch porcupine.CheckOperationsTimeout(model, operations, patience) {
		case porcupine.Illegal:
			fmt.Println(key)
			status = 3
		case porcupine.Unknown:
			log.Fatalf("no verdict on %s within %s", key, patience)
		case porcupine.Ok:
		}
	}
	os.Exit(status)
}
