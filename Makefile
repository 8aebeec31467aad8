PYTHON ?= python3
SAGE ?= sage
VENV ?= .venv
BIN = $(VENV)/bin
EXTRAS = passagemath,notebook,dask,pandas,sbml,docs,dev

.PHONY: demo test pytest doctests lint docs pictures notebook bench install check-platforms cross-check clean

demo: $(VENV)/.ready
	$(BIN)/sage -python examples/predator_prey.py

# The other checks run in turn beside pytest, so that no core is idle. Many fresh processes import the package, and
# each worker rewrites the asserts of all tests, so the bytecode is kept even where Python is told otherwise.
test: $(VENV)/.ready
	$(BIN)/python -m compileall -q sage_sde
	@OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	    $(MAKE) --no-print-directory --jobs 2 --keep-going pytest lint docs doctests

# Otherwise glibc hands the memory of every array back to the system, and has to map it again for the next.
KEEP_MEMORY = glibc.malloc.hugetlb=1:glibc.malloc.top_pad=0x4000000:glibc.malloc.mmap_threshold=0x2000000
pytest: $(VENV)/.ready
	GLIBC_TUNABLES=$(KEEP_MEMORY):glibc.malloc.trim_threshold=0x10000000 \
	    $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# Sage starts a process for each file, so it is given only those with examples.
doctests: $(VENV)/.ready
	PYTHONPATH=.:tests $(BIN)/sage -t -p 2 --only-errors --environment doctest_session \
	    README.rst docs/*.rst $$(grep -rl --include='*.py' 'sage:' sage_sde)

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Always from scratch, since Sphinx warns only of the pages that it reads anew.
docs: $(VENV)/.ready
	rm -rf build/html build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/html
	@echo "Open build/html/docs/index.html"

# They are kept in the repository, so that its pages show them too.
pictures: $(VENV)/.ready
	$(BIN)/sage -python docs/pictures.py
	$(BIN)/sage -python examples/predator_prey.py docs/images/predator_prey.png

notebook: $(VENV)/.ready
	$(BIN)/jupyter notebook notebooks

BENCHMARKS ?= fields predator_prey numpy_backend speed first_result growth large lattice monte_carlo tolerances \
              automatic stiff adaptive square_root jumps reactions lanes tables derivatives sobol fitting densities \
              exits step_check accuracy symbolic plotting
bench: $(VENV)/.peers $(VENV)/old-numpy/.ready
	for name in $(BENCHMARKS); do \
	    $(BIN)/sage -python benchmarks/$$name.py || exit 1; \
	done

# The option -c is the one way into Sage's own Python that every Sage offers.
install:
	$(SAGE) -c "import runpy; _ = runpy.run_path('tools/install.py', run_name='__main__')"

# Both debian and aarch64, unless PLATFORMS names one. It is not part of CI, as it needs a second Sage and an emulator.
check-platforms: $(VENV)/.ready
	$(BIN)/python tools/check_platforms.py $(PLATFORMS)

# Random models on which every route to an answer must agree. It is not part of CI, which runs a slice of it.
SEED ?= 0
DURATION ?= 3600
cross-check: $(VENV)/.ready
	$(BIN)/sage -python tools/cross_check.py $(SEED) $(DURATION) build/cross_check.log

clean:
	rm -rf build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis predator_prey.png

# uv is several times quicker than pip, but does not read pip's settings; hence the second try.
add = $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -e '$(1)' || $(BIN)/pip install -e '$(1)'

# Maxima hangs at a prompt if its compiled files are older than their sources, as an installer may leave them.
$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv
	$(call add,.[$(EXTRAS)])
	find $(VENV) -path '*/sage_wheels/*' -name '*.fas' -exec touch {} +
	touch $@

$(VENV)/.peers: $(VENV)/.ready
	$(call add,.[bench])
	touch $@

# For the peers that need an older NumPy. Brian2 also needs a C++ compiler.
$(VENV)/old-numpy/.ready: $(VENV)/.ready
	$(PYTHON) -m venv $(VENV)/old-numpy
	$(VENV)/old-numpy/bin/pip install --quiet 'numpy<2.3' brian2 cython setuptools particles
	touch $@
