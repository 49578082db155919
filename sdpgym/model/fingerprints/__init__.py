"""The parts of `Problem.fingerprint`.

- `outline` digests the name, spaces, criterion and data. That settles a catalogue problem, a model
  file and a finite policy graph.
- `behaviour` digests what a user's own dynamics do: in every case if the cases are few, and
  otherwise on some fixed episodes.
- `references` digests the user's code and all that it reads, where behaviour cannot be listed in
  full. It reads one function through `syntax`.

Stored files hold these digests, so a change to what goes into one needs a migration. The modules
take the problem as `Any`, because `Problem` imports them.
"""
