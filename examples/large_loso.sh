#!/bin/sh
# Leaves one subject out for each label. If the machine is taken away, run it again.
#
# Usage: sh large_loso.sh DEAP FOLDER [FLAG...], with flags such as --device cuda --jobs 4.
set -eu
data=$1 folder=$2
shift 2

for target in valence arousal dominance; do
    spiking train "$data" --settings "$(dirname "$0")/large_loso.toml" \
        --target "$target" --out "$folder/$target" "$@"
done
