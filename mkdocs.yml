site_name: emgd
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from the internet
extra_css: [tables.css]
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/bedside.md
      - tutorials/prosthesis.md
      - tutorials/biofeedback.md
      - tutorials/research.md
  - How to:
      - how-to/install.md
      - how-to/running.md
      - how-to/display.md
      - how-to/exam.md
      - how-to/reference-values.md
      - how-to/prosthesis.md
      - how-to/biofeedback.md
      - how-to/closed-loop.md
      - how-to/decompose.md
      - how-to/trust.md
      - how-to/review.md
      - how-to/study.md
      - how-to/arrays.md
      - how-to/interference.md
      - how-to/deployment.md
      - how-to/arduino.md
      - how-to/plug-ins.md
  - Reference:
      - reference/glossary.md
      - reference/python.md
      - reference/events.md
      - reference/alarms.md
      - reference/files.md
      - reference/results.md
      - reference/recording.md
      - reference/measures.md
      - reference/exam.md
      - reference/movement.md
      - reference/simulator.md
      - reference/limits.md
      - Sources:
          - reference/drivers/README.md
          - reference/drivers/serial.md
          - reference/drivers/lsl.md
          - reference/drivers/intan.md
          - reference/drivers/openephys.md
          - reference/drivers/quattrocento.md
          - reference/drivers/sound.md
          - reference/drivers/spikerbox.md
  - How it works:
      - how-it-works/method.md
      - how-it-works/accuracy.md
      - how-it-works/performance.md
      - how-it-works/architecture.md
      - how-it-works/validity.md
      - how-it-works/fusion.md
      - how-it-works/measures.md
      - how-it-works/movement.md
