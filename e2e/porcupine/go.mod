// The checker of linearizability for the histories of real clusters.
module understudy.dev/porcupine

go 1.26.0

require github.com/anishathalye/porcupine v1.3.1
