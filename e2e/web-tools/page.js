// Uses the status page as a person would: node page.js URL SCREENSHOT_FOLDER
//
// `e2e/tests/extras/page.rs` runs this against node-0 of three active members and a standby, all under load. A line on
// standard output is an order to it, and a line on standard input says that the order was carried out.

import assert from "node:assert/strict";

import * as cluster from "./page-cluster.js";
import { close, faults, page, photograph } from "./page-driver.js";
import * as editor from "./page-editor.js";
import * as list from "./page-list.js";

try {
  // Each step begins where the one before has left the page and the cluster.
  for (const step of [
    cluster.itAsksForATokenAndRefusesAWrongOne,
    cluster.theStandbyStepsInAndTheLostMemberReturnsAsTheStandby,
    cluster.aCardSaysWhichKeysItCounts,
    editor.theKeyboardIsEnoughAndAWriteAsksForAHigherToken,
    editor.markupStaysTextAndWhatIsReadIsPutBackUnchanged,
    editor.aChangeMadeSinceTheKeyWasLoadedIsNotOverwritten,
    editor.aValueThatIsNotShownSurvivesPutAndTakesANewExpiry,
    editor.aGetThatFailedLeavesTheValueAndTheFieldsAlone,
    editor.anExpiryChangesOnlyWhenAsked,
    editor.aClusterThatTakesNoConditionsYetLosesNoChangeAndNoExpiry,
    editor.aKeyThatWasOnlyNamedIsReplacedOnlyIfTheUserAgrees,
    editor.aDraftIsDiscardedOnlyIfTheUserAgrees,
    editor.aRepeatedPressWritesOnce,
    editor.aWriteWithoutAnAnswerIsNotCalledAFailure,
    list.keysAreListedInPagesThatOpenAtTheirTop,
    list.theListIsOneStopForTab,
    list.writesMoveNoRowThatTheUserIsAimingAt,
    list.theListFollowsChangesAndTheEditorSaysWhenItsKeyHasOne,
    list.theListRecoversByItselfAfterAnError,
    cluster.aDangerOfAnyKindComesIntoSightAndMovesNothingUnderThePointer,
    cluster.itIsAccessibleInLightInDarkAndOnANarrowScreen,
    cluster.aRescaleShowsItsProgress,
    cluster.itSaysWhenItHasLostItsNodeAndRecovers,
    list.keysCanBeBrowsedOnAStandbyAndAfterItsPromotion,
    cluster.aTokenCanBeForgottenAndCanComeInALink,
    cluster.itSaysWhenNothingWillFailOverAndWhenAQuorumIsLost,
  ]) {
    console.error(`  ${step.name}`);
    await step();
    assert.deepEqual(faults, []);
  }
} catch (error) {
  console.error("The page said:", await page.locator("body").innerText(), faults);
  await photograph("failure");
  throw error;
} finally {
  await close();
}
