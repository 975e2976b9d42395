PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := hypergraph solvers plants controllers benchmarks

.PHONY: demo test check docs pictures portability clean

demo: $(VENV)/.product
	$(BIN)/hyperocp demo

test: $(VENV)/.tools
	$(BIN)/pytest -n 2

# mypy and import-linter need the hyperocp namespace on disk, so the checkout is linked under that name.
check: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	links=$$(mktemp -d) && ln -s "$(CURDIR)" "$$links/hyperocp" && cd "$$links" && \
	MYPYPATH="$$links" "$(abspath $(BIN))/mypy" --config-file "$(CURDIR)/pyproject.toml" \
	$(addprefix -p hyperocp.,$(PACKAGES)) && PYTHONPATH="$$links" \
	"$(abspath $(BIN))/lint-imports" --no-cache --config "$(CURDIR)/pyproject.toml"; \
	status=$$?; rm -rf "$$links"; exit $$status

docs: $(VENV)/.tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

pictures: $(VENV)/.tools
	$(BIN)/python docs/site/pictures.py

# Too slow for CI, and needs qemu. CHECKS picks among resolve, floors, no-avx, aarch64 and exports.
portability: $(VENV)/.product
	$(BIN)/pip install --quiet uv
	UV="$(abspath $(BIN))/uv" PYTHON="$(abspath $(BIN))/python" .ci/portability $(CHECKS)

clean:
	rm -rf $(VENV) out build site *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test,check,docs]"
	touch $@ $(VENV)/.product
