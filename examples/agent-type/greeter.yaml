# An agent type for the package in greeter/. `run` beside this file publishes both and installs them.
schema: 1
name: greeter
version: 1.0.0
description: Greets somebody

variables:
  registry:
    description: the registry's host and port
    default: 127.0.0.1:5000
  version:
    default: 1.0.0
  whom:
    description: whom to greet
  greeting:
    default: Hello
    choices: [Hello, Ahoy]

packages:
  main:
    registry: ${nr-var:registry}
    repository: agents/greeter
    version: ${nr-var:version}
    # With this line, the package must also be signed by a key that is published there:
    # key_url: https://keys.example.com/greeter.pem
    post_install:
      path: ./setup
      timeout: 30s

commands:
  greeter:
    path: ${nr-sub:packages.main.dir}/bin/greeter
    args: ["${nr-var:whom}"]
    env:
      GREETING: ${nr-var:greeting}
