// Follows a running experiment, and loads its results when it ends.
const bar = document.querySelector("progress[data-source]");
const shown = bar?.value, loaded = Date.now();

async function follow() {
  try {
    const now = await (await fetch(bar.dataset.source)).json();
    if (!now.running) return location.reload();
    // The report on this page lacks the tasks that have ended since. Typing isn't interrupted.
    const isTyping = document.activeElement.matches("input");
    if (now.done > shown && Date.now() - loaded > 15000 && !isTyping) return location.reload();
    bar.value = now.done;
    document.querySelectorAll("#tasks .state").forEach((badge, i) => {
      badge.className = `state ${now.states[i]}`;
      badge.textContent = now.states[i];
    });
    document.getElementById("counts").textContent =
      `${now.done} of ${now.total} tasks done, ${now.failed} failed, on ${now.live_workers} of ${now.workers} workers`;
  } catch {
    document.getElementById("counts").textContent = "The server doesn't answer.";
  }
  setTimeout(follow, 1000);
}

if (bar) follow();
